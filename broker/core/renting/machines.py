"""The life of each rented machine, and who pays for it."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from broker.core.commands import Command, EndMachine, RecordMachine, StartMachine
from broker.core.nodes import Nodes
from broker.core.placement.fleet import Fleet
from broker.core.renting.funds import Funds
from broker.core.renting.need import Need
from broker.core.renting.tenant import Tenant
from broker.core.specs import DAY, CoreConfig, MachineSpec, NodeSpec
from broker.core.state.machine import Machine, Payer, Provider
from broker.core.state.transitions import MachineState, NodeState, TaskState

SHORTEST_LIFE, UNKNOWN_LIFE, LONGEST_LIFE = 1.0, 3600.0, 7 * DAY  # seconds
LEAST_RENEWAL, NOTICE = 60.0, 10.0  # by which a life is lengthened, and how long before its end


class Machines:
    """A machine stays only for the work of a batch that may rent. Other work has only what that leaves."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        nodes: Nodes,
        tenants: Mapping[str, Tenant],
        commands: list[Command],
    ) -> None:
        self.by_name: dict[str, Machine] = {}
        self.funds = Funds(self.by_name)
        self._fleet, self._nodes, self._tenants, self._commands = fleet, nodes, tenants, commands
        self._tag, self._numbers = config.machine_tag, itertools.count(config.first_machine)

    def of(self, payer: Payer) -> list[Machine]:
        """Those that take its new work. The last is the first to do without."""
        own = (one for one in self.by_name.values() if one.payer is payer and one.in_use)
        away = self._fleet.disconnected
        return sorted(own, key=lambda one: (one.name in away, one.provider.price_of_work, one.asked))

    def can_count_on(self, machine: Machine, now: float) -> bool:
        """Not on one that has been out of reach for as long as a new one takes to come."""
        if (node := self._fleet.disconnected.get(machine.name)) and node.outage:
            return now < max(node.outage.since, machine.restored_at) + machine.provider.boot
        return not machine.is_overdue(now)

    def unused(self) -> Iterator[Machine]:
        """Those in use that run nothing, or have yet to join, and so must be looked at soon."""
        for machine in (one for one in self.by_name.values() if one.in_use):
            node = self._fleet.nodes.get(machine.name)
            if not node or not any(slot.attempts for slot in node.slots):
                yield machine

    def users(self, machine: Machine, now: float) -> Counter[str]:
        """The slots that each batch has there. Those of a node that is long out of reach do not count."""
        node = self._fleet.nodes.get(machine.name) or self._fleet.disconnected.get(machine.name)
        if node is None or (node.outage and now >= self._given_up(machine, node.outage.since)):
            return Counter()
        found = Counter[str]()
        for slot in node.slots:
            tasks = (one.task for one in slot.attempts if one.task.state is not TaskState.DONE)
            found.update({task.batch.id: task.wants.cores for task in tasks})
        return found

    def _given_up(self, machine: Machine, since: float) -> float:
        return max(since, machine.restored_at) + 2 * machine.provider.patience

    def is_busy(self, machine: Machine, now: float) -> bool:
        node = self._fleet.nodes.get(machine.name)
        installs = node and any(one.state in ("checking", "installing") for one in node.packages.values())
        return bool(installs) or any(batch in self._tenants for batch in self.users(machine, now))

    def _add(self, machine: Machine) -> None:
        self.by_name[machine.name] = machine
        machine.provider.machines.append(machine)

    def _record(self, machine: Machine, until: float, ended: bool = False) -> None:
        charges = self.funds.charge(machine, until)
        times = (machine.began, machine.joined, machine.paid_until, machine.ends_at)
        self._commands.append(RecordMachine(machine.name, machine.payer.spec, *times, charges, ended))

    def restore(self, spec: MachineSpec, provider: Provider, now: float) -> None:
        times = (spec.asked, spec.ends_at, spec.latest, spec.paid_until, spec.began, spec.joined)
        self._add(machine := Machine(spec.name, provider, spec.price, self.funds.payer(spec.payer), *times))
        machine.restored_at, machine.has_worked = now, spec.joined is not None
        if spec.ending:
            self.end(machine, spec.ending)

    def rent(self, payer: Payer, provider: Provider, need: Need, now: float) -> str | None:
        """Returns the limit that kept it from getting all that it needs."""
        count, limit, spec = need.more, None, provider.spec
        for machine in provider.machines:  # one that is there already is ready sooner than a new one
            if count and self._is_free(machine, now) and self._pass_to(payer, machine, need, count, now):
                count -= 1
                self._take_back(machine, now)
        (funds, of_funds), shortest = self.funds.left(payer, provider, now), max(need.shortest, SHORTEST_LIFE)
        late = any(one.in_use and one.is_overdue(now) for one in provider.machines)
        for most, why in (
            (
                0 if now < provider.rests_until else count,
                f"{spec.name} has failed, and is not asked for a while",
            ),
            (0 if late else count, f"the machines of {spec.name} have yet to come"),
            (spec.most - len(provider.machines), f"{spec.name} has no more machines"),
            (funds // (spec.price * (shortest + spec.stopping)) if spec.price else count, of_funds),
        ):
            if most < count:
                count, limit = max(int(most), 0), why
        for _ in range(count):
            life = _life(need, funds / count, spec.price, spec.stopping)
            longest = LONGEST_LIFE if need.useful_for == math.inf else max(2 * life, life + UNKNOWN_LIFE)
            name = "-".join(filter(None, (spec.name, self._tag, str(next(self._numbers)))))
            self._add(Machine(name, provider, spec.price, payer, now, now + life, now + longest, now))
            self._commands.append(
                StartMachine(name, spec, payer.spec, now, shortest, now + life, now + longest)
            )
        return limit

    def _is_free(self, machine: Machine, now: float) -> bool:
        if machine.ending or machine.is_overdue(now):
            return False
        if machine.joined is not None and machine.name not in self._fleet.nodes:
            return False
        return not machine.in_use or machine.payer.spec.id not in self._tenants

    def _pass_to(self, payer: Payer, machine: Machine, need: Need, count: int, now: float) -> bool:
        """Unless it could not pay for long enough. It needs `count` machines in all."""
        provider, before, machine.ends_at = machine.provider, machine.ends_at, now
        owed = machine.committed(now) if machine.began is None else 0.0
        funds, machine.ends_at = self.funds.left(payer, provider, now)[0] / count - owed, before
        ends_at = min(now + _life(need, funds, machine.price, provider.spec.stopping), machine.latest)
        if ends_at - provider.spec.stopping - now < max(need.shortest - provider.boot, SHORTEST_LIFE):
            return False
        self._record(machine, now)
        machine.payer, machine.shares = payer, []
        self._end_at(machine, ends_at)
        return True

    def _end_at(self, machine: Machine, ends_at: float) -> None:
        machine.ends_at = ends_at
        self._record(machine, machine.paid_until)
        if (node := self._fleet.nodes.get(machine.name)) and machine.in_use:
            node.leaves_at = machine.stops_at

    def _take_back(self, machine: Machine, now: float) -> None:
        machine.idle_since = None
        if not machine.in_use:
            machine.move(MachineState.WANTED)
            if node := self._fleet.nodes.get(machine.name):
                self._nodes.lend([node], node.lent, machine.stops_at, now)

    def share(self, machine: Machine, others: Mapping[str, Payer], now: float) -> None:
        """The `others` would have rented one of its kind, so they pay for the slots that they use."""
        used = [(others[name], slots) for name, slots in self.users(machine, now).items() if name in others]
        whole = max(machine.provider.spec.slots, sum(slots for _, slots in used), 1)
        shares = [(payer, slots / whole) for payer, slots in used if payer is not machine.payer]
        if shares != machine.shares:
            self._record(machine, now)
            machine.shares = shares

    def put_payers_first(self, machine: Machine) -> None:
        """Others' tasks may be long, so they get no slot while its payer has any task left to send."""
        node, tenant = self._fleet.nodes.get(machine.name), self._tenants.get(machine.payer.spec.id)
        if not node or not tenant:
            return
        batch, kind, payers = tenant.batch, machine.provider.spec.name, None
        tasks = reversed(batch.tasks.values())
        if batch.unfinished > len(batch.tasks) or any(task.state is not TaskState.SENT for task in tasks):
            payers = frozenset(n for n, one in self._tenants.items() if one is tenant or kind in one.wants)
        if payers != node.rented_for:
            self._nodes.keep_for(node, payers)

    def seen(self, began: Mapping[str, float], now: float) -> None:
        """Rent is charged only up to a time at which its machine is known to have existed."""
        for name, since in began.items():
            if machine := self.by_name.get(name):
                if machine.began is None:
                    machine.began = machine.paid_until = min(max(since, machine.asked), now)
                self._record(machine, now)

    def joining(self, node: NodeSpec, now: float) -> NodeSpec:
        """Any node, as it is to be planned with. One may be unable to stay for as long as it is rented."""
        if (machine := self.by_name.get(node.name)) is None:
            return node
        if machine.joined is None:
            machine.joined = now
            machine.provider.joined(now - machine.asked, node)
        machine.latest = min(machine.latest, node.leaves_at + machine.provider.spec.stopping)
        machine.ends_at = min(machine.ends_at, machine.latest)
        self.seen({machine.name: now if machine.provider.spec.queues else machine.asked}, now)
        return replace(node, leaves_at=machine.stops_at, rented=True)

    def let_go(self, machine: Machine) -> None:
        """It finishes what it has begun."""
        if machine.in_use:
            machine.move(MachineState.DRAINING)
        if (node := self._fleet.nodes.get(machine.name)) and node.state is not NodeState.DRAINING:
            self._nodes.drain([node])

    def let_go_unpaid(self) -> None:
        for machine in self.by_name.values():
            if machine.in_use and machine.payer.spec.id not in self._tenants:
                self.let_go(machine)

    def end_when_due(self, machine: Machine, now: float) -> float:
        """Returns when it must be looked at again."""
        provider, ends = machine.provider, [(math.inf, "")]
        if not machine.in_use:
            self.let_go(machine)  # its node may have joined again
            ends.append((self._kept_until(machine, now), "it was no longer needed"))
        elif not machine.has_worked:
            machine.has_worked = any(batch in self._tenants for batch in self.users(machine, now))
        if machine.joined is None and (machine.began is not None or not provider.spec.queues):
            since = max(machine.began or machine.asked, machine.restored_at)
            ends.append((never := since + provider.patience, "it never joined"))
            if never <= now or (machine.in_use and machine.stops_at <= now):
                provider.failed(now)
        renews_at = machine.stops_at - NOTICE
        if renews_at <= now < machine.stops_at and machine.payer.spec.id in self.users(machine, now):
            self._renew(machine, now)
            renews_at = machine.stops_at - NOTICE
        until, why = min(*ends, (machine.stops_at, "the time that was paid for had run out"))
        if now < until:
            return min(until, renews_at if now < renews_at else math.inf)
        if now >= machine.stops_at:
            self._note_outlasting(machine, now)
        self.end(machine, why)
        return math.inf

    def _note_outlasting(self, machine: Machine, now: float) -> None:
        """A task that has had most of its time, and has saved nothing, would lose the next one's too."""
        node, joined = self._fleet.nodes.get(machine.name), machine.joined or 0.0
        attempts = (one for slot in (node.slots if node else ()) for one in slot.attempts[:1])
        early = (one.task for one in attempts if one.first_start < joined + (now - joined) / 4)
        for batch in {task.batch.id for task in early if not task.checkpoint} & self._tenants.keys():
            self._tenants[batch].outlasted[machine.provider.spec.name] += 1

    def _kept_until(self, machine: Machine, now: float) -> float:
        """Of one that has been let go. If only another batch that may rent still works there, that pays."""
        users, provider = self.users(machine, now), machine.provider
        heirs = (self._tenants[name].payer for name, _ in users.most_common() if name in self._tenants)
        rest = Need(1, "", machine.stops_at - now)
        if machine.payer.spec.id in users or any(self._pass_to(one, machine, rest, 1, now) for one in heirs):
            machine.idle_since, node = None, self._fleet.disconnected.get(machine.name)
            return self._given_up(machine, node.outage.since) if node and node.outage else math.inf
        machine.idle_since = now if machine.idle_since is None else machine.idle_since
        return machine.idle_since + (provider.spec.idle if machine.name in self._fleet.nodes else 0.0)

    def _renew(self, machine: Machine, now: float) -> None:
        """Its tasks take longer than was thought."""
        more = min(max(machine.provider.boot, LEAST_RENEWAL), machine.latest - machine.ends_at)
        if machine.price:
            more = min(more, self.funds.left(machine.payer, machine.provider, now)[0] / machine.price)
        if more >= SHORTEST_LIFE:
            self._end_at(machine, machine.ends_at + more)

    def end(self, machine: Machine, why: str) -> None:
        self.let_go(machine)
        machine.move(MachineState.ENDING)
        self._commands.append(EndMachine(machine.name, why))

    def ended(self, name: str, at: float) -> None:
        if machine := self.by_name.pop(name, None):
            machine.provider.machines.remove(machine)
            self._record(machine, at, ended=True)


def _life(need: Need, funds: float, price: float, stopping: float) -> float:
    useful = UNKNOWN_LIFE if need.useful_for == math.inf else min(need.useful_for, LONGEST_LIFE)
    return min(useful + stopping, funds / price if price else math.inf)
