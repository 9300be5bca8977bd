"""Render the Mandelbrot set in tiles, while small previews jump the queue.

    python examples/image_tiles.py [mandelbrot.pgm]

The tiles have a minute. A preview has half a second, as if someone had just clicked, so it runs on the next
slot to come free, ahead of all the tiles that wait.
"""

import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from broker import Client, Task

GRID, TILE, STEPS = 8, 160, 255
CORNER, SPAN = -2.1 - 1.35j, 2.7


def render(corner: complex, span: float, pixels: int) -> NDArray[np.uint8]:
    axis = np.linspace(0, span, pixels, endpoint=False)
    points = corner + axis[None, :] + 1j * axis[:, None]
    z, steps = np.zeros_like(points), np.zeros(points.shape)
    for _ in range(STEPS):
        inside = np.abs(z) <= 2
        z[inside] = z[inside] ** 2 + points[inside]
        steps += inside
    return (255 * np.sqrt(steps / STEPS)).astype(np.uint8)


with Client.local(fog=2) as client:
    side = SPAN / GRID
    corners = [CORNER + side * (column + 1j * row) for row in range(GRID) for column in range(GRID)]
    tiles = client.submit_batch([Task(render, args=(at, side, TILE), deadline="60s") for at in corners])
    tiles.futures[1].result()

    urgent = client.options(deadline="500ms", penalty=1)
    for spot in (-0.8 + 0.1j, -1.3 - 0.05j, 0.25 - 0.05j):
        began = time.perf_counter()
        urgent.submit(render, spot, 0.1, 48).result()
        waiting = sum(not future.done() for future in tiles.futures)
        print(f"Preview of {spot} in {time.perf_counter() - began:.2f} s, with {waiting} tiles still to come")

    done = tiles.results()
    image = np.block([done[row * GRID : (row + 1) * GRID] for row in range(GRID)])
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "mandelbrot.pgm")
    path.write_bytes(b"P5 %d %d 255\n" % image.shape + image.tobytes())
    print(f"Wrote {path}\n\n{tiles.report()}")
