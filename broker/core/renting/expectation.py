"""What renting is likely to do for a batch from now on: for estimates, and for its predicted finish."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.core.forecast.quote import Quote
from broker.core.renting.need import Bulk, Supply, is_timed, work_of
from broker.core.state.machine import Provider

Tasks = NDArray[np.void]


class Offer(NamedTuple):
    """A provider, as one batch finds it."""

    provider: Provider
    fits: NDArray[np.bool_]  # each of its tasks
    machines: int  # the most that it may have, with those that it has
    funds: float
    limit: str  # which leaves it no more than that
    present: int = 0  # of its own, which need not boot

    @property
    def limit_of_machines(self) -> str:
        return f"{self.provider.spec.name} has no more machines"


class Expectation(NamedTuple):
    """Counts are of the tasks that no present volunteer fits, and that a machine would."""

    rent: float
    share: float  # of its work, that rented machines would do
    finish: float | None  # seconds from now by which it should end, if that rests on rented machines
    rent_helps: bool  # whether they would make up for all that the volunteers lack
    limit: str | None  # why they would not
    only_rented: float
    unsized: float

    def applied_to(self, quote: Quote) -> Quote:
        """Of the present nodes alone. A rented machine charges nothing beside its rent."""
        stranded, rest = max(quote.stranded - self.only_rented, 0.0), 1 - self.share
        return replace(
            quote,
            computation_cost=quote.computation_cost * rest,
            communication_cost=quote.communication_cost * rest,
            violation_cost=0.0,
            finish_time=self.finish,
            at_risk=min(quote.at_risk, stranded),
            finish_guessed=quote.finish_guessed or self.finish is None,
            misses_finish_by=bool(stranded),
            dropped=0.0,
            unsized=quote.unsized + self.unsized,
            stranded=stranded,
        )


class _Cover(NamedTuple):
    rent: float
    work: float
    time: float  # that the machines take
    limit: str | None


def expect(
    own: Tasks, alone: NDArray[np.bool_], others: Tasks, supply: Supply, offers: Sequence[Offer], spare: float
) -> Expectation:
    """`alone` says which of the tasks no volunteer fits. The cheapest offer is first."""
    fits = np.logical_or.reduce([one.fits for one in offers])
    quickest = max(offers, key=lambda one: one.provider.mips).provider
    timed, open_ended = is_timed(own) & fits, fits & alone & ~is_timed(own)
    ends_by = own["due"] - own["after"] / quickest.mips

    def cover(margin: float) -> _Cover:
        worst = (0.0, 0.0, 0.0)
        for chosen, speed in ((timed, supply.now), (timed & alone, 0.0)):
            if chosen.any():
                bulk = Bulk.of(own[chosen], ends_by[chosen] - margin, others)
                at = int(np.argmax(lacking := bulk.beyond(speed, supply.slots)))
                worst = max(worst, (float(lacking[at]), float(bulk.aims[at]), bulk.half_task))
        return _cover(*worst, offers)

    late = is_timed(own) & (own["end"] > own["due"])
    boot = 0.0 if any(one.present for one in offers) else min(one.provider.boot for one in offers)
    too_long = late & (~fits | (boot + (own["left"] + own["after"]) / quickest.mips > own["due"]))
    least, likely = cover(0.0), cover(spare)
    rest = _cover(float(work_of(own[open_ended]).sum()), math.inf, 0.0, offers)
    limit = least.limit or rest.limit or ("some of its tasks are too long" if too_long.any() else None)
    if likely.work < least.work:  # there is no time to spare
        likely = least
    finish = None
    if not limit and own["sized"].all() and (likely.work or rest.work):
        ends = np.where(
            timed, np.minimum(own["end"], own["due"] - (0 if likely is least else spare)), own["end"]
        )
        finish = float(np.where(open_ended, likely.time + rest.time, ends).max())
    return Expectation(
        rent=min(likely.rent + rest.rent, max(one.funds for one in offers)),
        share=min((likely.work + rest.work) / max(float(work_of(own).sum()), 1e-9), 1.0),
        finish=finish if finish != math.inf else None,
        rent_helps=bool(least.work or likely.work or rest.work) and not limit,
        limit=limit if least.limit or rest.limit or late.any() else None,
        unsized=float(own["weight"][fits & alone & ~own["sized"]].sum()),
        only_rented=float(own["weight"][fits & alone].sum()),
    )


def _cover(work: float, within: float, half_task: float, offers: Sequence[Offer]) -> _Cover:
    """The fewest and cheapest machines that do this work in this time."""
    rent = done = time = 0.0
    limit = None
    for offer in offers:
        provider, price, left = offer.provider, offer.provider.spec.price, work - done
        waste = (0.0 if offer.present else provider.boot) + half_task / provider.mips
        if left <= 0:
            break
        if within <= waste or offer.machines <= 0:
            limit = "it is too late for a new machine" if within <= waste else offer.limit_of_machines
            continue
        count = min(max(math.ceil(left / ((within - waste) * provider.speed)), 1), offer.machines)
        seconds = min(left / provider.speed, count * (within - waste))
        limit = offer.limit_of_machines
        if price and (affordable := (offer.funds - rent) / price - count * waste) < seconds:
            seconds, limit = max(affordable, 0.0), offer.limit
        if seconds:
            rent, done = rent + price * (seconds + count * waste), done + seconds * provider.speed
            time = max(time, waste + seconds / count)
    return _Cover(rent, done, time, limit if done < work * (1 - 1e-9) else None)
