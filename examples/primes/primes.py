"""The function that batch.yaml runs. It travels to the volunteers with the batch."""

import math


def count(limit: int) -> int:
    """How many primes there are below `limit`."""
    return sum(all(n % d for d in range(2, math.isqrt(n) + 1)) for n in range(2, limit))
