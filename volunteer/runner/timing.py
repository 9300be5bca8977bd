"""Timing a runner at the benchmark, under the owner's CPU share."""

import time
from collections.abc import Callable

from broker.common import processes
from volunteer.runner.agent_calls import Speed
from volunteer.runner.child import Died, RunnerProcess
from volunteer.runner.protocol import Spin

STEP = 30.0  # MI between looks at the queue, so that a real job waits only milliseconds
LENGTH = 0.3  # seconds


def measure(child: RunnerProcess, share: float, wanted_for_work: Callable[[], object]) -> Speed | None:
    """None if it was cut short."""
    began, work = time.monotonic(), 0.0
    waited, used = processes.kept_waiting(child.pid), 0.0
    while (elapsed := time.monotonic() - began) < LENGTH:
        if wanted_for_work():
            return None
        child.send(Spin(STEP))
        try:
            reply = child.receive()
        except Died:
            return None
        # By its own clock: seen from here, that may lack its last few milliseconds.
        work, used = work + STEP, used + (reply.cpu_time if reply else 0.0)
    waited = processes.kept_waiting(child.pid) - waited
    return Speed(work / elapsed, work / min(elapsed, max(elapsed - waited, used / share)))
