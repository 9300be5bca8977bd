import pytest

from broker.common.messages.attempts import Gpu
from broker.common.text.units import megabytes
from broker.core.state import gpus


@pytest.mark.parametrize("size", ["1GB", "16GB", "80GB", "16GiB", "1536MiB"])
def test_a_gpu_fits_a_task_that_asks_for_just_its_size_and_none_that_asks_for_more(size):
    offered = dict(gpus.offered([Gpu("model", memory := megabytes(size))])).keys()
    assert dict(gpus.needed(1, memory)).keys() <= offered
    assert not dict(gpus.needed(1, memory + 1)).keys() <= offered
