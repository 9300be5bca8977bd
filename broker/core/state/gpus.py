"""GPUs as counted resources.

A device counts once in each step of memory that it has, and a task takes one of each step up to what it
needs. So the allocator has room exactly when the tasks can all be given devices that are large enough.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import lru_cache

from broker.common.messages.attempts import Gpu, Resources
from broker.model.options import ResolvedOptions

STEPS = {"GPU {}": 2**29 / 1e6, "GPU {} x 500": 500.0}  # MB, since sizes are given both in GiB and in GB
MOST_STEPS = 2000
ANY_GPU = "GPU 0"  # no owner's resource has a space in its name
_SIZES, _NAMES = zip(
    (0.0, ANY_GPU),
    *sorted((n * step, name.format(n)) for name, step in STEPS.items() for n in range(1, MOST_STEPS + 1)),
    strict=True,
)


def is_gpu(resource: str) -> bool:
    return resource.startswith("GPU ")


def offered(gpus: Sequence[Gpu]) -> Resources:
    counts: dict[str, float] = {}
    for gpu in gpus:
        for name in _NAMES[: bisect_right(_SIZES, gpu.memory + 1e-3)]:
            counts[name] = counts.get(name, 0.0) + 1
    return tuple(counts.items())


@lru_cache(maxsize=256)
def needed(count: int, memory: float | None) -> Resources:
    steps = _NAMES[: bisect_left(_SIZES, (memory or 0.0) - 1e-3) + 1] if count else ()
    return tuple((name, float(count)) for name in steps)


def likely(gpus: Sequence[Gpu], options: ResolvedOptions) -> list[Gpu]:
    """Those that a node gives a task when all are free: the smallest that will do."""
    large_enough = (gpu for gpu in gpus if gpu.memory >= (options.gpu_memory or 0.0))
    return sorted(large_enough, key=lambda gpu: gpu.memory)[: options.gpu_count]
