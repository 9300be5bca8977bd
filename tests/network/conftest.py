import pytest

from tests.network import hosts
from tests.network.needs import require


@pytest.fixture(scope="module")
def network():
    require(hosts.obstacle())
    with hosts.Network() as network:
        yield network
