"""Whether the owner's terms let the machine work at this moment."""

import math
import time
from dataclasses import dataclass
from datetime import datetime

from broker.common.system import activity, clock
from volunteer.owner import probes, slurm
from volunteer.owner.terms import Terms
from volunteer.owner.timetable import Timetable

PROBE_INTERVAL = 1.0  # seconds
BUSY_AFTER = 3.0  # seconds above the owner's limit, so that opening a program stops nothing
CALM_AFTER = 10.0  # seconds well below it, so that work does not start and stop in every lull
BUSY = "busy with other programs"
IN_USE = "someone is using the machine"
CALM_FRACTION = 0.8  # of the limit


@dataclass(frozen=True)
class Observation:
    """The state of the machine at one moment."""

    clock: float  # monotonic seconds
    local_time: datetime
    on_battery: bool = False
    others_cpu: float | None = None  # percent of the whole CPU; None if not known
    idle_time: float = math.inf  # seconds since the keyboard or the mouse was touched


class Rules:
    """Observations in, a reason not to work out. No I/O and no clock."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._timetable = Timetable.parse(terms.hours, terms.days)
        self._busy = False
        self._contrary_since: float | None = None

    def on_observation(self, seen: Observation) -> str | None:
        if self._terms.busy_above is not None and seen.others_cpu is not None:
            self._on_load(seen.clock, seen.others_cpu, self._terms.busy_above)
        if not self._timetable.allows(seen.local_time):
            return "outside its hours"
        if seen.on_battery and not self._terms.on_battery:
            return "on battery"
        if self._terms.idle and seen.idle_time < max(self._terms.idle, activity.SHORTEST_IDLE):
            return IN_USE
        return BUSY if self._busy else None

    def _on_load(self, now: float, load: float, limit: float) -> None:
        contrary = load < CALM_FRACTION * limit if self._busy else load > limit
        if not contrary:
            self._contrary_since = None
        elif self._contrary_since is None:
            self._contrary_since = now
        elif now - self._contrary_since >= (CALM_AFTER if self._busy else BUSY_AFTER):
            self._busy, self._contrary_since = not self._busy, None


def _local_time() -> datetime:
    clock.read_zone()  # the machine may have been taken to another time zone
    return datetime.now()


class Availability:
    """The rules, fed from this machine. Only what the terms depend on is probed."""

    def __init__(self, terms: Terms) -> None:
        slurm.seconds_left()  # it asks the cluster once, which must not hold up a heartbeat
        self._terms = terms
        self._rules = Rules(terms)
        self._probed_at = -math.inf
        self._cpu: probes.CpuTimes | None = None
        self._reason: str | None = None
        self._input = probes.InputWatcher() if terms.idle else None

    def reason(self) -> str | None:
        """Why the machine may not work now, in a few words; None if it may."""
        now = time.monotonic()
        if now - self._probed_at >= PROBE_INTERVAL:
            self._probed_at = now
            on_battery = not self._terms.on_battery and activity.on_battery()
            idle_time = self._input.idle_time() if self._input else math.inf
            seen = Observation(now, _local_time(), on_battery, self._others_cpu(), idle_time)
            self._reason = self._rules.on_observation(seen)
        return self._reason

    def hours_left(self) -> float | None:
        terms, left = self._terms, [slurm.seconds_left()]
        if terms.hours is not None or terms.days is not None:
            left.append(Timetable.parse(terms.hours, terms.days).seconds_left(_local_time()))
        return min((one for one in left if one is not None), default=None)

    def _others_cpu(self) -> float | None:
        if self._terms.busy_above is None:
            return None
        earlier, self._cpu = self._cpu, probes.cpu_times()
        return self._cpu.others_since(earlier) if earlier else None
