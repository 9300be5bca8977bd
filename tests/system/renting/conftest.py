import pytest

from harness.shop import Shop


@pytest.fixture
def shop(tmp_path):
    with Shop(tmp_path) as own:
        yield own
