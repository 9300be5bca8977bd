"""A long task that a test can watch and end, and the processes of a volunteer that are frozen."""

import contextlib
import os
import subprocess
import time

import psutil

from harness.pool import alive, family, wait_for


def long_task():
    def work(folder):
        """Has a child in a session of its own. Returns its own process id."""
        with subprocess.Popen(["sleep", "600"], start_new_session=True) as child:
            (folder / f"started-{os.getpid()}-{child.pid}").touch()
            while not (folder / "end").exists():
                time.sleep(0.02)
            child.kill()
        return os.getpid()

    return work


def started(folder, count=1):
    """The process and the child of each attempt of `long_task`, oldest first."""
    wait_for(lambda: len(list(folder.glob("started-*"))) >= count, what=f"{count} attempts to start")
    marks = sorted(folder.glob("started-*"), key=lambda mark: mark.stat().st_mtime_ns)
    return [[int(pid) for pid in mark.name.split("-")[1:]] for mark in marks]


def are_stopped(pids):
    return all(psutil.Process(pid).status() == psutil.STATUS_STOPPED for pid in pids)


def frozen(pool, name):
    found = []
    for process in alive(family(pool.processes[name])):
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process] * (process.status() == psutil.STATUS_STOPPED)
    return found


def record(pool, future):
    """The task, as its batch's report has it now."""
    tasks = pool.api("GET", f"/v1/batches/{future.id.partition('.')[0]}/report").json()["tasks"]
    return next(task for task in tasks if task["id"] == future.id)
