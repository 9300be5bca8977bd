"""Machines that are jobs in a Slurm cluster, of the user that the broker runs as."""

import math
import os
import re

from broker.common.text import slurm
from broker.model.providers import ProviderSettings
from broker.server.renting.providers import programs
from broker.server.renting.providers.base import Listing, Order, Queued, Refused

FOR_TASKS = 0.9  # of a job's memory, as its volunteer reckons too
GUESSED_MEMORY = 1000.0  # MB a slot, where the settings leave that to the cluster
# A job inherits these, and so none of the broker's secrets.
_PASSED_ON = re.compile(
    r"PATH|HOME|USER|LOGNAME|LANG|LC_\w+|LD_LIBRARY_PATH|XDG_DATA_HOME|VOLUNTEER_HOME|KRB5CCNAME|SSL_CERT_\w+"
    r"|SLURM_CONF|SLURM_CONF_SERVER|SBATCH_(ACCOUNT|PARTITION|QOS)|PIP_\w+|(?i:\w+_proxy)"
)
_QUEUED = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "RESV_DEL_HOLD")
# Slurm accepts a job that asks for more than it may ever have, and leaves it queued with such a reason.
_HOPELESS = re.compile(r"Partition(Config|(Node|Time)Limit)|BadConstraints|\w+NotAllowed|\w+Max\w+PerJob\w*")


def _minutes(seconds: float) -> int:
    return max(math.ceil(seconds / 60), 1)


class Slurm:
    """A job is named as its machine is."""

    lag = 2.0

    def __init__(self, settings: ProviderSettings, tag: str) -> None:
        self._settings = settings

    async def _run(self, *words: str, given: str = "") -> str:
        environment = {name: value for name, value in os.environ.items() if _PASSED_ON.fullmatch(name)}
        return await programs.run(words, self._settings.folder, environment, given)

    async def sizes(self) -> tuple[int, float]:
        slots, memory = self._settings.slots or 1, self._settings.memory
        return slots, FOR_TASKS * memory if memory else GUESSED_MEMORY * slots

    def _given(self, long: str, short: str = "") -> str | None:
        """The value that the operator's arguments give a flag."""
        pattern = rf"(?:^|\0)(?:{long}[=\0]|{short or long + '='}\0?)([^\0]*)"
        found = re.findall(pattern, "\0".join(self._settings.arguments))
        return found[-1] if found else None

    async def _longest(self) -> float:
        """The seconds that a job may have in its partition. Of several, any may get it."""
        named = self._given("--partition", "-p") or os.environ.get("SBATCH_PARTITION")
        printed = await self._run("sinfo", "--all", "--noheader", "--format=%P %l")
        limits = (
            slurm.seconds(limit) or math.inf
            for name, limit in map(str.split, printed.splitlines())
            if (name.rstrip("*") in named.split(",") if named else name.endswith("*"))
        )
        return min(limits, default=math.inf)

    async def start(self, order: Order) -> None:
        settings = self._settings
        flags = ["--nodes=1", "--ntasks=1", f"--cpus-per-task={settings.slots}", "--no-requeue"]
        flags += ["--output=/dev/null"]
        if settings.memory and not self._given("--mem-per-cpu") and not self._given("--mem-per-gpu"):
            flags += [f"--mem={math.ceil(settings.memory / 1.048576)}"]
        flags += [f"--gres=gpu:{settings.gpus}"] if settings.gpus else []
        if not self._given("--time", "-t"):  # not --time-min, which is all that a backfilled job may get
            if (longest := min(order.longest, await self._longest())) < order.shortest:
                raise Refused(f"its partition allows {_minutes(longest)} min, too little for a task")
            flags += [f"--time={_minutes(longest)}"]
        terms = ['--gpus "${CUDA_VISIBLE_DEVICES:-none}"'] if settings.gpus else []
        script = f"#!/bin/sh\nexec env {order.line(settings, *terms)}\n"
        await self._run("sbatch", *flags, *settings.arguments, f"--job-name={order.name}", given=script)

    async def stop(self, name: str) -> None:
        await self._run("scancel", f"--user={os.getuid()}", f"--name={name}")

    async def list(self) -> Listing:
        printed = await self._run(
            "squeue", f"--user={os.getuid()}", "--all", "--noheader", "--format=%T|%M|%j|%r"
        )
        jobs = (words for line in printed.splitlines() if len(words := line.split("|", 3)) == 4)
        return {
            name: Queued(why, bool(_HOPELESS.fullmatch(why)))
            if state in _QUEUED
            else slurm.seconds(elapsed) or 0.0
            for state, elapsed, name, why in jobs
            if state != "COMPLETING"
        }
