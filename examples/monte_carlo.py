"""Estimate pi from random points, on a broker and three volunteers that start and end with this script.

    python examples/monte_carlo.py

Nobody says how large a task is. The first ones spread out to find that, and the rest go to the cheapest
slots that will still meet the deadline.
"""

import math

import numpy as np

from broker import Client, Task

POINTS = 2_000_000
TASKS = 24


def hits(seed: int, points: int) -> int:
    x, y = np.random.default_rng(seed).random((2, points))
    return int(np.count_nonzero(x * x + y * y < 1))


with Client.local(fog=2, cloud=1) as client:  # Client() would use the broker that you run
    batch = client.submit_batch([Task(hits, args=(seed, POINTS), deadline="10s") for seed in range(TASKS)])
    inside = sum(batch.results()) / (TASKS * POINTS)
    error = 4 * math.sqrt(inside * (1 - inside) / (TASKS * POINTS))
    print(f"pi = {4 * inside:.5f} ± {error:.5f}\n")
    print(batch.report())
