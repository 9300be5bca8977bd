import importlib

import pytest

from broker.common.public import MOVED


@pytest.mark.parametrize("name", MOVED)
def test_no_new_module_takes_the_name_of_one_that_moved(name):
    assert importlib.import_module(name).__name__ == MOVED[name]
