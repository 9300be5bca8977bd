import pytest

from tests.system.gates import Gate


@pytest.fixture
def gate(tmp_path):
    own = Gate(tmp_path)
    yield own
    own.open()
