"""What does `packages="auto"` cost against "none", once a volunteer has installed what the tasks import?"""

import argparse
import json
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.stage import print_heading, print_row, spread
from harness import pythons
from harness.index import Index
from harness.pool import Pool

# A user's script, in a process of its own so that nothing is remembered from an earlier client. The task
# names the packages but does not load them, so that it also runs under "none", and does the same in both.
SCRIPT = """
import json, statistics, sys, time
from broker import Client

def task(load):
    if load:
        import matplotlib, pandas, sklearn

def timed(action):
    wall, cpu = time.perf_counter(), time.process_time()
    value = action()
    return value, 1000 * (time.perf_counter() - wall), 1000 * (time.process_time() - cpu)

with Client(packages=sys.argv[1]) as client:
    future, *first = timed(lambda: client.submit(task, sys.argv[2] == "install"))
    future.result()
    singles = [timed(lambda: client.submit(task, False).result())[1:] for _ in range(int(sys.argv[3]))]
    count = 20 * len(singles)
    _, *mapped = timed(lambda: list(client.map(task, [False] * count)))
    print(json.dumps([first, [*map(statistics.median, zip(*singles))], [part / count for part in mapped]]))
"""
MEASURES = (("A client's first submit", 300.0), ("One task, there and back", 1.0), ("A task of a map", 1.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="fewer rounds")
    rounds, count = (3, 50) if parser.parse_args().short else (9, 200)
    with (
        tempfile.TemporaryDirectory() as folder,
        Index(pythons.real_wheels("pandas", "scikit-learn", "matplotlib")) as index,
        Pool(Path(folder, "pool"), **pythons.only_from(index)).start_broker() as pool,
    ):
        pool.join("bare", "--sandbox", python=pythons.bare(Path(folder, "bare")))
        (script := Path(folder, "script.py")).write_text(SCRIPT)

        def run(packages: str, purpose: str = "measure") -> list[list[float]]:
            printed = pythons.run(sys.executable, script, packages, purpose, count, env=pool.environment)
            return json.loads(printed)

        run("auto", "install")
        # They alternate, so that a slow spell of the machine falls on both.
        pairs = [(run("none"), run("auto")) for _ in range(rounds)]

    print_heading("Milliseconds", "none", "auto", "More", "Target", "More of the client's CPU")
    for row, (name, target) in enumerate(MEASURES):
        walls = [spread([pair[side][row][0] for pair in pairs], ".2f") for side in (0, 1)]
        wall, cpu = (statistics.median(b[row][kind] - a[row][kind] for a, b in pairs) for kind in (0, 1))
        print_row(name, *walls, f"{wall:.2f}", f"under {target:g}", f"{cpu:.2f}")


if __name__ == "__main__":
    main()
