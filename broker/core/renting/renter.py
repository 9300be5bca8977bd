"""Asks for a forecast now and then, and turns it into machines for the batches that may rent."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from broker.core.attempts.stragglers import Stragglers
from broker.core.commands import Command, MakeForecast, RecordDecision
from broker.core.forecast.demand import Demand
from broker.core.nodes import Nodes
from broker.core.placement.fit import PASSING, why_not
from broker.core.placement.fleet import Fleet
from broker.core.renting.expectation import Expectation, Offer, Tasks, expect
from broker.core.renting.machines import Machines
from broker.core.renting.need import Supply, is_timed, need_of, spare_time
from broker.core.renting.tenant import Tenant
from broker.core.renting.volunteers import Volunteers
from broker.core.specs import BatchSpec, CoreConfig, MachineSpec, ProviderSpec
from broker.core.state.batch import Batch
from broker.core.state.machine import Payer, Provider
from broker.core.state.node import Node
from broker.core.state.waiting import Waiting
from broker.core.workflows.finish_by import FinishBy
from broker.model.report import format_seconds

LEAST_LOOK, LONGEST_LOOK = 1.0, 600.0  # seconds between looks
LOOKS = 40  # in the time that is left
MOST_SPARE = 0.25  # of a batch's `finish_by`
SPARE_STEP = 0.1  # a smaller change of the spare time is not worth deriving the tasks' deadlines again

Mask = NDArray[np.bool_]


class Renter:
    """Does nothing unless there are providers, and a batch with a `max_rent`."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        finish_by: FinishBy,
        nodes: Nodes,
        stragglers: Stragglers,
        commands: list[Command],
    ) -> None:
        self.providers = {spec.name: Provider(spec, spec.boot, spec.mips) for spec in config.providers}
        self.tenants: dict[str, Tenant] = {}  # by batch
        self.machines = Machines(config, fleet, nodes, self.tenants, commands)
        self._fleet, self._waiting, self._volunteers = fleet, waiting, Volunteers(fleet)
        self._finish_by, self._stragglers, self._commands = finish_by, stragglers, commands
        self._next_look, self._asked = math.inf, False

    def restore(
        self,
        machines: Sequence[MachineSpec],
        by_owner: Mapping[str, float],
        recent: Sequence[tuple[str, float, float]],
        now: float,
    ) -> None:
        """A provider that is no longer in the settings is kept only to end its machines."""
        self.machines.funds.by_owner.update(by_owner)
        for name, at, rent in recent:
            if name in self.providers:
                self.providers[name].note_rent(rent, at)
        for spec in machines:
            gone = Provider(ProviderSpec(spec.provider, 0, 1.0, 0.0, spec.price, 0.0, 0), 0.0, 1.0)
            self.machines.restore(spec, self.providers.setdefault(spec.provider, gone), now)

    def provider_answered(self, name: str, sizes: tuple[int, float] | None, now: float) -> None:
        """Without `sizes`, it has failed."""
        self.providers[name].describe(*(sizes or (0, 0.0)))
        self._next_look = now

    def tasks_arrived(self, batch: Batch, now: float) -> None:
        if batch.spec.max_rent and batch.unfinished and self.providers:
            self.tenants.setdefault(batch.id, Tenant(batch, self.machines.funds.payer(batch.spec.payer)))
            self._next_look = now

    def machine_failed(self, name: str, why: str, now: float) -> None:
        if (machine := self.machines.by_name.get(name)) and not machine.ending:
            machine.provider.failed(now)
            self.machines.end(machine, why)
            self._next_look = now

    def machine_ended(self, name: str, at: float, now: float) -> None:
        self.machines.ended(name, at)
        self.machines.funds.keep_only(self.tenants)
        self._next_look = now

    def settle(self, now: float) -> float:
        """Returns when to be called next."""
        if self._volunteers.outdated:
            before = self._volunteers.speed
            self._volunteers.measure(now)
            if self._volunteers.speed < before or self._next_look == math.inf:
                self._next_look = min(self._next_look, now + LEAST_LOOK)
        if ended := [
            name for name, one in self.tenants.items() if not one.batch.unfinished or one.batch.stopped
        ]:
            for name in ended:
                del self.tenants[name]
            self.machines.funds.keep_only(self.tenants)
            self._next_look = now
        if self._waiting.newly_stranded:
            self._waiting.newly_stranded, self._next_look = False, min(self._next_look, now + LEAST_LOOK)
        for machine in self.machines.unused():
            self._next_look = min(self._next_look, now + max(machine.provider.boot / 4, LEAST_LOOK))
        if not self.tenants or self._fleet.store_full:  # no work is sent while the disk is full
            for machine in self.machines.by_name.values():
                self.machines.let_go(machine)
        elif self._next_look <= now and not self._asked:
            self._commands.append(MakeForecast())
            self._asked = True
        living = [one for one in self.machines.by_name.values() if not one.ending]
        for machine in living:
            self.machines.put_payers_first(machine)
        looks = self.tenants and not self._asked and not self._fleet.store_full
        return min(
            [
                self._next_look if looks else math.inf,
                *(self.machines.end_when_due(one, now) for one in living),
            ]
        )

    def decide(self, demand: Demand, now: float) -> None:
        self._volunteers.measure(now)
        self._asked, self._next_look = False, now if self._fleet.store_full else math.inf
        for name, tenant in () if self._fleet.store_full else self.tenants.items():
            if name not in demand.batches:  # it has come since
                self._next_look = min(self._next_look, now + LEAST_LOOK)
                continue
            (own, others), tenant.looked_at = demand.split(name, now), now
            if (why := self._serve(tenant, own, others, demand, now)) != tenant.why:
                tenant.why = why
                self._commands.append(RecordDecision(tenant.batch.spec, why))
            if self._may_change(own, now):
                self._next_look = min(self._next_look, now + self._look(own))
        rested = (one.rests_until for one in self.providers.values() if now < one.rests_until)
        self._next_look = min([self._next_look, *rested])
        self.machines.let_go_unpaid()
        for machine in (one for one in self.machines.by_name.values() if not one.ending):
            wanting = {
                n: one.payer for n, one in self.tenants.items() if machine.provider.spec.name in one.wants
            }
            self.machines.share(machine, wanting, now)

    def expect(self, batch: BatchSpec, demand: Demand, now: float) -> Expectation | None:
        """For a batch that is only proposed. None if no provider's machines fit its tasks."""
        own, others = demand.split(batch.id, now)
        offers, alone = self._offers(Payer(batch.payer, 0.0), own, demand, now), self._alone(own, demand)
        if not offers:
            return None
        spare = _spare_time(own, _surest(offers), batch.finish_by)
        return expect(own, alone, others, self._volunteers.supply(), offers, spare)

    def _look(self, own: Tasks) -> float:
        """Seconds until the next."""
        quickest = min(one.boot for one in self.providers.values())
        return max(min(_time_left(own) / LOOKS, LONGEST_LOOK), quickest / 4, LEAST_LOOK)

    def _may_change(self, own: Tasks, now: float) -> bool:
        """Whether time alone could give another decision. New tasks and nodes bring a look of their own."""
        for one in self.providers.values():
            if now < one.rests_until or one.machines:
                return True
            if one.spec.most_a_day < math.inf and one.rent_of_last_day(now):
                return True
        return bool(_time_left(own) < math.inf or (own["end"] < np.inf).any())

    def _serve(self, tenant: Tenant, own: Tasks, others: Tasks, demand: Demand, now: float) -> str:
        """Returns why machines are rented, or are not."""
        tenant.expected, batch = None, tenant.batch
        if not (offers := self._offers(tenant.payer, own, demand, now)):
            self._let_go_idle(tenant, own, now)
            silent = [name for name, one in self.providers.items() if not one.spec.slots and one.spec.most]
            return f"{silent[0]} does not answer" if silent else "no provider's machines fit its tasks"
        alone, spare = self._alone(own, demand), _spare_time(own, _surest(offers), batch.finish_by)
        if abs(spare - batch.spare_time) > SPARE_STEP * spare:
            batch.spare_time = spare
            self._finish_by.nodes_changed()
        why, wanted = self._rent(tenant, own, alone, others, offers, spare, now)
        self._use_or_let_go(tenant, own, _surest(offers).provider, wanted, now)
        self._let_go_idle(tenant, own, now)
        working = [one for one in offers if not one.provider.failures and not tenant.shuns(one.provider)]
        if working:
            tenant.expected = expect(own, alone, others, self._volunteers.supply(), working, spare)
            if (limit := tenant.expected.limit) and len(working) == len(offers) and is_timed(own).any():
                return f"it will not be in time even with rented machines, since {limit}"
        return why + self._last_of_the_money(tenant, own, now)

    def _last_of_the_money(self, tenant: Tenant, own: Tasks, now: float) -> str:
        """Nobody knows whether a task of unknown size will end before its machine has to."""
        for machine in self.machines.of(tenant.payer) if not own["sized"].all() else ():
            funds, limit = self.machines.funds.left(tenant.payer, machine.provider, now)
            if funds < machine.price:
                return (
                    f"; a machine can stay {format_seconds(machine.stops_at - machine.asked)}, since {limit}"
                )
        return ""

    def _rent(
        self,
        tenant: Tenant,
        own: Tasks,
        alone: Mask,
        others: Tasks,
        offers: list[Offer],
        spare: float,
        now: float,
    ) -> tuple[str, bool]:
        """Returns why, and whether it wants all the machines that it has."""
        why, wanted, look, surest = "", False, self._look(own), _surest(offers).provider
        for provider, fits, *_ in offers:
            need = max(
                need_of(own[chosen], others, self._supply(tenant, volunteers, now), provider, spare, look)
                for chosen, volunteers in ((fits, True), (fits & alone, False))
                if chosen.any()
            )
            # What a spot machine loses must be run again in the spare time, so it gets none of that.
            too_late = provider.spec.spot and not surest.spec.spot and _time_left(own) < spare + need.shortest
            if need.more > 0 and (fault := tenant.shuns(provider)):
                why = f"{need.why}, but the last machines of {provider.spec.name} {fault}"
            elif need.more > 0 and not too_late:
                limit = self.machines.rent(tenant.payer, provider, need, now)
                why = f"{need.why}, but {limit}" if limit else need.why
                tenant.wants.add(provider.spec.name)
            elif not wanted:
                why = need.why
            wanted |= need.more >= 0
        return why, wanted

    def _use_or_let_go(self, tenant: Tenant, own: Tasks, surest: Provider, wanted: bool, now: float) -> None:
        if not (machines := self.machines.of(tenant.payer)):
            return
        late = own["running"] & (own["end"] > own["due"] - own["after"] / surest.mips)
        for number in own["id"][late].tolist():
            if task := tenant.batch.tasks.get(number):
                self._stragglers.hurry(task, self.machines.by_name, now)
        if (
            not wanted
            and not late.any()
            and (machines[-1].joined is not None or machines[-1].is_overdue(now))
        ):
            self.machines.let_go(machines[-1])

    def _let_go_idle(self, tenant: Tenant, own: Tasks, now: float) -> None:
        """Those that have been idle at two looks. Such a one may be unable to run the tasks that wait."""
        for machine in (one for one in self.machines.of(tenant.payer) if one.joined is not None):
            since, busy, spec = machine.idle_since, self.machines.is_busy(machine, now), machine.provider.spec
            machine.idle_since = None if busy else now if since is None else since
            if machine.has_worked:
                tenant.unused[spec.name] = 0
            if not busy and since is not None and now - since >= max(LEAST_LOOK, spec.stopping):
                self.machines.let_go(machine)
                late = (own["end"] > own["due"]) | (own["end"] == np.inf)
                waiting = late & ~own["running"] & (own["ready"] <= 0)
                tenant.unused[spec.name] += bool(waiting.any() and not machine.has_worked)

    def _supply(self, tenant: Tenant, with_volunteers: bool, now: float) -> Supply:
        machines = []
        for one in (one for one in self.machines.of(tenant.payer) if self.machines.can_count_on(one, now)):
            start = max(one.asked + one.provider.boot - now, LEAST_LOOK) if one.joined is None else 0.0
            machines.append((start, one.stops_at - now, one.provider.speed, one.provider.spec.slots))
        return (self._volunteers.supply() if with_volunteers else Supply(0.0, 0.0, 0, ()))._replace(
            machines=machines
        )

    def _offers(self, payer: Payer, own: Tasks, demand: Demand, now: float) -> list[Offer]:
        """The providers whose machines fit some of the tasks, with the cheapest first."""
        offers = []
        for provider in sorted(self.providers.values(), key=lambda one: one.price_of_work):
            if provider.spec.slots and (fits := _fit(own, demand, [provider.typical])).any():
                taken = [one for one in provider.machines if one.in_use and one.payer.spec.id in self.tenants]
                present = sum(one.payer is payer and one.joined is not None for one in taken)
                machines = provider.spec.most - sum(one.payer is not payer for one in taken)
                funds = self.machines.funds.left(payer, provider, now, own=False)
                offers.append(Offer(provider, fits, machines, *funds, present))
        return offers

    def _alone(self, own: Tasks, demand: Demand) -> Mask:
        return ~_fit(own, demand, self._volunteers.nodes)


def _fit(own: Tasks, demand: Demand, nodes: Sequence[Node]) -> Mask:
    """Whether each task fits any of the nodes."""
    kinds, kind_of = np.unique(own[["needs", "memory"]], return_inverse=True)
    fits = [
        any(why_not(demand.needs[kind], memory, node) in (None, *PASSING) for node in nodes)
        for kind, memory in kinds.tolist()
    ]
    return np.array(fits, bool)[kind_of]


def _surest(offers: Sequence[Offer]) -> Offer:
    return min(offers, key=lambda one: (one.provider.spec.spot, one.provider.boot))


def _spare_time(own: Tasks, surest: Offer, finish_by: float | None) -> float:
    provider = surest.provider
    return min(spare_time(own[surest.fits], provider, provider.boot), MOST_SPARE * (finish_by or 0.0))


def _time_left(own: Tasks) -> float:
    """Until the next deadline."""
    return float(own["due"][own["due"] > 0].min(initial=math.inf))
