"""The dashboard's share of the broker's time, on a clock that only work and sleep move."""

import asyncio

from broker.server.dashboard.cache import BURST, LONGEST_REUSE, SHARE, PageCache


class Bench:
    def __init__(self):
        self.now = self.worked = 0.0
        self.pacer = PageCache(lambda: self.now, lambda: self.worked, self.sleep)

    async def sleep(self, seconds):
        self.now += seconds

    async def work(self):
        await asyncio.sleep(0)
        self.now, self.worked = self.now + 1, self.worked + 1
        return self.worked

    def ask(self, keys, final=False):
        async def all_at_once():
            return await asyncio.gather(*(self.pacer.get(key, self.work, final) for key in keys))

        return asyncio.run(all_at_once())


def test_browsers_that_ask_together_share_one_piece():
    assert Bench().ask(["page"] * 50) == [1] * 50


def test_a_piece_is_made_again_later_unless_it_is_final():
    bench = Bench()
    assert bench.ask(["live"]) + bench.ask(["done"], final=True) == [1, 2]
    bench.now += LONGEST_REUSE
    assert bench.ask(["live"]) + bench.ask(["done"], final=True) == [3, 2]


def test_a_flood_of_different_pages_gets_no_more_than_its_share():
    bench = Bench()
    bench.ask(range(200))
    assert bench.worked == 200 <= SHARE * bench.now + BURST + 1
