"""Tasks that wait to be let through, so that a test can strike while they are known to be running."""

import os
import signal
import subprocess
import time

from broker import Task
from harness.pool import wait_for

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)


class Gate:
    def __init__(self, folder):
        self._folder = folder / "gate"
        self._folder.mkdir()

    def task(self, value, **options):
        def wait(folder, value):
            with subprocess.Popen(["sleep", "600"], start_new_session=True) as child:  # hard to clean up
                (folder / f"started-{os.getpid()}-{value}").touch()
                while not (folder / "open").exists():
                    time.sleep(0.02)
                child.kill()
            return value

        return Task(wait, (self._folder, value), **options)

    def wait_for_starts(self, count):
        wait_for(lambda: len(list(self._folder.glob("started-*"))) >= count, 120, f"{count} tasks to start")

    def open(self):
        (self._folder / "open").touch()


def histories(batch):
    """How each attempt of each task ended, but for those that a busy node handed back before they began."""
    return [
        [one["outcome"] for one in task["history"] if one["run_time"] or one["outcome"] != "returned"]
        for task in batch.report().to_dict()["tasks"]
    ]
