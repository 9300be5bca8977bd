"""Timing a runner at the benchmark, under the owner's CPU share."""

import time
from collections.abc import Callable

from broker.common.system import processes
from volunteer.runner.agent_calls import Speed
from volunteer.runner.protocol import Spin
from volunteer.runner.slots.child import Died, RunnerProcess

STEP = 30.0  # MI between looks at the queue, so that a real attempt waits only milliseconds
LENGTH = 0.3  # seconds


def measure(child: RunnerProcess, share: float, wanted_for_work: Callable[[], object]) -> Speed | None:
    """Run the benchmark in `child`. Returns None if an attempt arrives or the runner dies."""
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
        # Use the runner's own CPU time, since the figure seen from here may lack the last few milliseconds.
        work, used = work + STEP, used + (reply.cpu_time if reply else 0.0)
    waited = processes.kept_waiting(child.pid) - waited
    return Speed(work / elapsed, work / min(elapsed, max(elapsed - waited, used / share)))
