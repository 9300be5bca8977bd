"""Stand-ins for guests, run on a thread beside a test."""

import asyncio
import itertools
import threading

import pytest

from harness.pool import wait_for
from harness.stand_in import StandIn, absolute
from volunteer.link import Disconnected

NAMES = (f"guest-{number}" for number in itertools.count())


class Strangers:
    def __init__(self, pool):
        self.pool, self.loop, self.runs = pool, asyncio.new_event_loop(), {}
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.thread.start()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def join(self, answer=absolute, ticket=None, wait=True, **options):
        guest = StandIn(ticket or self.pool.ticket(guest=True), next(NAMES), answer, **options)
        self.runs[guest] = self.call(guest.run())
        if wait:
            wait_for(lambda: self.pool.state(guest.name) == "ready")
        return guest

    def dropped(self, guest):
        with pytest.raises(Disconnected) as caught:
            self.runs[guest].result(60)
        return str(caught.value)

    async def _end(self):
        for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def close(self):
        self.call(self._end()).result(60)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()
        wait_for(lambda: all(self.pool.state(guest.name) in (None, "lost", "paused") for guest in self.runs))
