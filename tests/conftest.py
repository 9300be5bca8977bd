import pytest

from broker.common import sandbox
from harness import hosts
from harness.pool import Pool
from tests.needs import require


@pytest.fixture(scope="session")
def pool(tmp_path_factory):
    """A broker with two one-slot volunteers, `fog-1` and `cloud-1`, for tests that leave it unharmed."""
    with Pool(tmp_path_factory.mktemp("pool")).start_broker() as shared:
        shared.join("fog-1", "--tier", "fog", "--memory", "400MB", "--allow-pip", wait=False)
        shared.join("cloud-1", "--tier", "cloud", "--memory", "1GB", wait=False)
        shared.wait_ready("fog-1", "cloud-1")
        yield shared


@pytest.fixture
def client(pool):
    own = pool.client()
    yield own
    own.shutdown(wait=False, cancel_futures=True)
    for batch in pool.api("GET", "/v1/batches", params={"limit": 200}).json():
        if not batch["finished"]:
            pool.api("POST", f"/v1/batches/{batch['id']}/cancel")
    own.shutdown()


@pytest.fixture
def fresh(tmp_path):
    """A pool with nothing started."""
    with Pool(tmp_path / "pool") as own:
        yield own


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


@pytest.fixture(scope="session")
def sandboxed(tmp_path_factory):
    """A broker with one confined volunteer of two slots, `laptop`, with a home path of real length."""
    require(None if sandbox.detect() else sandbox.why_unavailable())
    folder = tmp_path_factory.mktemp("sandboxed") / "home/a-scientist/.local/share/fog-broker"
    with Pool(folder).start_broker() as pool:
        yield pool.join("laptop", "--sandbox", "--cores", 2, "--install", "none")
