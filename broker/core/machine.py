"""The one function that changes the broker's state: `Core.handle`."""

import math
from collections.abc import Sequence

from broker.core import events
from broker.core.attempts.checkpoints import keep_checkpoint
from broker.core.attempts.outages import Outages
from broker.core.attempts.outcomes import Outcomes
from broker.core.attempts.restoring import Restoring
from broker.core.attempts.sender import Sender
from broker.core.attempts.stragglers import Stragglers
from broker.core.commands import Command
from broker.core.dispatch.dispatcher import Dispatcher
from broker.core.dispatch.preemption import Preemption
from broker.core.lifecycle import ANY_NODE, Lifecycle
from broker.core.nodes import Nodes
from broker.core.placement.fleet import Fleet
from broker.core.placement.planner import Planner
from broker.core.queries import Queries
from broker.core.renting.renter import Renter
from broker.core.specs import CoreConfig, TaskSpec
from broker.core.state.batch import Batch
from broker.core.state.node import Node, Outage
from broker.core.state.waiting import Waiting
from broker.core.trust.verification import Verification
from broker.scheduling.problem import Policy


class Core:
    """The scheduler's state machine: events and the time in, commands out."""

    def __init__(self, policy: Policy, config: CoreConfig, first_attempt: int = 1) -> None:
        self.policy, self.config = policy, config
        self.next_wake = math.inf  # send `Tick` at this time
        self._commands = commands = list[Command]()
        self._fleet = fleet = Fleet(config.half_life)
        self._waiting = waiting = Waiting(by_deadline=policy.replans)
        self._lifecycle = lifecycle = Lifecycle(config, fleet, waiting, commands)
        self._planner = planner = Planner(policy, config, fleet, waiting, commands)
        sender = Sender(config, fleet, waiting, lifecycle, commands, first_attempt)
        self._stragglers = stragglers = Stragglers(fleet, lifecycle, planner, sender, commands)
        self._preemption = Preemption(fleet, waiting, sender, commands)
        self._dispatcher = Dispatcher(fleet, waiting, lifecycle, planner, sender, stragglers)
        self._verification = verification = Verification(config, fleet, waiting, lifecycle, commands)
        self._outcomes = outcomes = Outcomes(fleet, waiting, lifecycle, verification, commands)
        self._outages = outages = Outages(config, fleet, lifecycle, outcomes, stragglers, commands)
        self._restoring = Restoring(fleet, lifecycle, outages, verification)
        self._nodes = Nodes(config, fleet, waiting, lifecycle, planner, stragglers, outcomes, outages)
        self._renter = Renter(config, fleet, waiting, lifecycle.finish_by, self._nodes, stragglers, commands)
        self.queries = Queries(
            policy, fleet, waiting, lifecycle, self._nodes.stays, verification.guests, self._renter
        )

    def handle(self, event: events.Event, now: float) -> list[Command]:
        self._fleet.shares.now = now
        if self._nodes.stays.predict(self._fleet.nodes.values(), now):
            self._fleet.stays_changed()
        self._apply(event, now)
        if not (isinstance(event, (events.BatchArrived, events.NodeJoined)) and event.more):
            self._settle(now, adopted=isinstance(event, events.PlanMade))
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    def _apply(self, event: events.Event, now: float) -> None:
        lifecycle, nodes, present = self._lifecycle, self._nodes, self._fleet.nodes
        match event:
            case events.AttemptsEnded():
                self._outcomes.ended(event.outcomes, event.node, now)
                self._after_outcomes(now)
            case events.PlanMade():
                self._planner.adopt(event.round, event.plan, event.seconds, now)
            case events.Tick():
                pass
            case events.BatchArrived():
                lifecycle.estimator.restore(event.estimates)
                self._receive(lifecycle.begin(event.batch, event.unchecked), event.tasks, now)
            case events.TasksArrived():
                lifecycle.estimator.restore(event.estimates)
                if event.tasks:
                    self._receive(lifecycle.batches[event.batch], event.tasks, now)
            case events.InputsFound():
                lifecycle.inputs_found(event.task, event.blobs, event.inputs, now)
            case events.ResultFound():
                lifecycle.result_found(event.task, event.result, now)
                self._planner.stale = True
            case events.DemandForecast():
                self._renter.decide(event.demand, now)
            case events.MachineEnded():
                self._renter.machine_ended(event.name, event.at, now)
            case events.MachineFailed():
                self._renter.machine_failed(event.name, event.why, now)
            case events.MachinesSeen():
                self._renter.machines.seen(event.began, now)
            case events.MachinesRestored():
                self._renter.restore(event.machines, event.by_owner, event.recent, now)
            case events.ProviderAnswered():
                self._renter.provider_answered(event.name, event.sizes, now)
            case events.Compared():
                self._verification.compared(event.task, event.answers, event.matches, now)
                self._after_outcomes(now)
            case events.CheckpointSaved():
                keep_checkpoint(lifecycle.attempts[event.attempt], event.state)
            case events.CancelRequested():
                lifecycle.cancel(event.batch, event.tasks, event.running_too, event.reason, now)
                self._planner.stale = True
            case events.Restored():
                self._fleet.shares.restore(event.use)
                nodes.stays.restore(event.stays)
                self._restoring.begin(event.attempts, now)
            case events.Resumed():
                lifecycle.absent[ANY_NODE] = (now + self.config.rejoin, None)
            case events.StoreFull():
                self._fleet.store_full, self._planner.stale = event.full, True
            case events.NodeJoined():
                guest = event.node.guest and self._verification.known(event.node.guest)
                nodes.join(Node(self._renter.machines.joining(event.node, now), guest), event.holdings, now)
            case events.NodeLeft():
                nodes.leave(event.name, event.reason, event.lost, now)
            case events.NodeReturning():
                if away := self._fleet.disconnected.get(event.name):
                    self._outages.returning(away, now)
            case events.NodesDraining():
                nodes.drain([present[name] for name in event.names if name in present])
            case events.DrainsChanged():
                nodes.set_drained(event.names, now)
            case events.NodesLending():
                lenders = [present[name] for name in event.names if name in present]
                is_rented = any(node.spec.rented for node in lenders)  # then the renter says when it leaves
                nodes.lend(lenders, event.slots, None if is_rented else event.leaves_at, now)
            case _ if event.name not in present:
                pass
            case events.NodeMeasured():
                nodes.measured(present[event.name], event, now)
            case events.NodeDisconnected():
                awaited_until = now + self.config.rejoin if event.blameless else None
                outage = Outage(now - event.silent, event.reason, awaited_until)
                nodes.disconnect(node := present[event.name], outage, event.blameless, now)
                self._outages.give_up_brief(node, now)
            case events.PackagesInstalled():
                nodes.installed(present[event.name], event.environment, event.prepared, now)
            case events.AttemptsUpdated():
                self._on_attempts_updated(event, now)

    def _receive(self, batch: Batch, specs: Sequence[TaskSpec], now: float) -> None:
        tasks = self._lifecycle.receive(batch, specs, now)
        self._renter.tasks_arrived(batch, now)
        if self._restoring.waiting:
            self._restoring.arrived(tasks, now)
            self._after_outcomes(now)

    def _on_attempts_updated(self, event: events.AttemptsUpdated, now: float) -> None:
        node = self._fleet.nodes[event.name]
        node.holds.difference_update(event.evicted)
        if event.delayed and node.guest:
            node.guest.delayed_at = now
        for update in event.updates:
            attempt = self._lifecycle.under_way(event.name, update.id)
            if attempt:
                attempt.saw_installing(update.installing, now)
                attempt.ended_after = min(attempt.ended_after, update.run_time or math.inf)
                self._stragglers.saw_cpu(attempt, update, now)
            if attempt and update.progress is not None and update.progress != attempt.progress.fraction:
                self._stragglers.saw_progress(attempt, update.progress, now)

    def _after_outcomes(self, now: float) -> None:
        outcomes, self._planner.stale = self._outcomes, True
        if self._verification.accepted:
            for guest in dict.fromkeys(node.guest for node in outcomes.learn_from_accepted() if node.guest):
                self._nodes.allow_more(guest, now)
        while outcomes.slowed:
            self._stragglers.reestimate(outcomes.slowed.pop(), now)
        while outcomes.suspects:
            outcomes.suspects.remove(name := min(outcomes.suspects))
            self._nodes.quarantine(name, now)

    def _settle(self, now: float, adopted: bool) -> None:
        """Do all that has become possible or due, and work out when more will be."""
        fleet, waiting, lifecycle, planner = self._fleet, self._waiting, self._lifecycle, self._planner
        quarantined_until = self._nodes.end_quarantines(now)
        disconnected_until = self._nodes.end_leases(now) if fleet.disconnected else math.inf
        absent_until = lifecycle.give_up_on_absent(now) if lifecycle.absent else math.inf
        rents_at = self._renter.settle(now) if self._renter.providers else math.inf
        planner.stale |= lifecycle.finish_by.revise(now)
        lifecycle.admit_some(now)
        lifecycle.expire_due(now)
        if lifecycle.setups.next_wake <= now:
            lifecycle.setups.consider(now)
        self.next_wake = min(
            self._resume_suspended(now) if fleet.store_full else self._place(now, adopted),
            now if waiting.admitting else math.inf,
            lifecycle.finish_by.next_wake,
            lifecycle.setups.next_wake,
            lifecycle.expiries[0][0] if lifecycle.expiries else math.inf,
            quarantined_until,
            now if waiting.newly_stranded and self._renter.providers else rents_at,
            disconnected_until,
            absent_until if waiting.blocked else math.inf,
        )

    def _resume_suspended(self, now: float) -> float:
        return self._preemption.resume_due(now) if self._fleet.suspended else math.inf

    def _place(self, now: float, adopted: bool) -> float:
        """Plan and send what can be. Returns when to do so next."""
        fleet, waiting, planner = self._fleet, self._waiting, self._planner
        if planner.late:
            late, planner.late = planner.late, []
            planner.stale |= self._preemption.serve_planned(late, now)
        # A plan that has just come is acted on before the next is asked for, so rounds cannot starve slots.
        if not adopted:
            planner.consider(now)
        if not planner.plan_imminent:
            self._dispatcher.fill(now)
            was_behind = planner.behind
            planner.consider(now)
            if was_behind and not planner.behind:
                self._dispatcher.fill(now)
        if waiting.unsized and self.config.preempt and not planner.plan_imminent:
            self._preemption.serve_unsized(now)
        resume_at = self._resume_suspended(now)
        planner.consider_search(now)
        watches_frozen = fleet.suspended and fleet.table.slots and not planner.plan_imminent
        return min(
            planner.next_round,
            resume_at,
            self._stragglers.next_wake if watches_frozen else math.inf,
            math.inf if planner.plan_imminent else self._dispatcher.next_wake(now),
        )
