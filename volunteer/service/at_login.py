"""Keeps a volunteer running on Windows, without a window. A copy runs from the volunteer's own folder.

It outlasts the release that made it, so it imports nothing of ours.
"""

import json
import os
import subprocess
import time
from pathlib import Path

NO_WINDOW = 0x08000000
FINAL = (0, 2)  # it has left, or has bad settings, which another try will not mend
PAUSE = 5.0  # seconds


def main() -> None:
    file = Path(__file__).with_suffix(".json")
    while file.exists():
        settings = json.loads(file.read_bytes())
        python = settings["python"]
        if link := settings["link"]:
            python = Path(link).with_name(Path(link).read_text().strip()) / "Scripts/python.exe"
        done = subprocess.run(
            [python, "-P", "-m", "volunteer", "join", "--name", file.parent.name],
            env=os.environ | settings["variables"],
            cwd=file.parents[1],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,  # it has a log
            stderr=subprocess.DEVNULL,
            creationflags=NO_WINDOW,
        )
        if done.returncode in FINAL:
            return
        time.sleep(PAUSE)


if __name__ == "__main__":
    main()
