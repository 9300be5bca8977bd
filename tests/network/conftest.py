import pytest

from tests.live import Pool
from tests.network import hosts
from tests.network.needs import require


@pytest.fixture(scope="module")
def network():
    require(hosts.obstacle())
    with hosts.Network() as network:
        yield network


@pytest.fixture(scope="session")
def lobby(tmp_path_factory):
    """A broker on loopback where volunteers come and go. Each test uses names of its own, and stops them."""
    with Pool(tmp_path_factory.mktemp("lobby")).start_broker("--address", "localhost") as pool:
        yield pool
