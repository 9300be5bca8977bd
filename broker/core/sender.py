"""Makes attempts, and gathers each slot's into one `Dispatch`."""

import itertools

from broker.core.choice import compare
from broker.core.commands import Command, Dispatch
from broker.core.fleet import Fleet, is_sized, output_of, work_of
from broker.core.lifecycle import Lifecycle
from broker.core.model import Attempt, CoreConfig, Place, Slot, Task
from broker.core.waiting import Waiting

START_SLACK = 0.08  # seconds, beyond twice its expected wait, that a task may sit behind others on a node


def may_wait_on_node(task: Task) -> bool:
    return not task.drop and not task.travels_alone and task.batch.budget is None


class Sender:
    """The one place where a task leaves its queue for a slot."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        commands: list[Command],
        first_attempt: int,
    ) -> None:
        self.bundles: dict[Slot, Dispatch] = {}
        self._config, self._fleet, self._waiting = config, fleet, waiting
        self._lifecycle, self._commands = lifecycle, commands
        self._ids = itertools.count(first_attempt)

    def send(self, task: Task, slot: Slot, now: float, why: str) -> Attempt:
        fleet, node = self._fleet, slot.node
        if why == "planned" and task.paced and task.booking and task.booking.slot is slot:
            why = "booked"
        bundle = self.bundles.get(slot)
        leader = bundle.attempts[0] if bundle else None
        if leader and (leader.task.memory != task.memory or leader.task.needs != task.needs):
            leader = None  # its comparison of the nodes would be untrue of this task
        choice = compare(task, fleet, now, why, slot) if self._config.explain and leader is None else None
        if bundle is None:
            bundle = self.bundles[slot] = Dispatch(slot, [], [], None)
        staged, blobs, resumes, guest = 0.0, task.blobs, task.checkpoint, node.guest
        if resumes and resumes.guest:
            resumes = resumes if guest and guest.key == resumes.guest else None
            blobs += resumes.blobs if resumes else ()
        for blob in blobs:
            if blob.digest not in node.holds:
                node.holds.add(blob.digest)
                staged += blob.size
                bundle.send.append(blob)
        bundle.size += task.input
        work, memory, start = work_of(task), fleet.memory_of(task), max(slot.busy_until, now)
        duration = work / node.mips + (task.input + staged + output_of(task)) / node.bandwidth
        attempt = Attempt(
            id=next(self._ids),
            task=task,
            slot=slot,
            sent=now,
            work=work,
            sized=is_sized(task),
            memory=memory,
            input=task.input + staged,
            staging=staged / node.bandwidth,
            duration=duration,
            start=start,
            blocks=task.travels_alone or task.wants.cores > 1,
            blobs=blobs,
            as_data=bool(guest or task.answers),
            keeps=task.id in self._lifecycle.graph.children,
            resumes=resumes,
            choice=choice,
            leader=leader.id if leader else None,
        )
        if task.predicted_response is None:
            task.predicted_response = start + duration + node.round_trip - task.received
        self._waiting.move(task, Place.SENT)
        task.attempts += (attempt,)
        self._lifecycle.attempts[attempt.id] = attempt
        bundle.attempts.append(attempt)
        slot.attempts.append(attempt)
        if guest:
            slot.unpaid_since = now if len(slot.attempts) == 1 else slot.unpaid_since
            slot.attempts[0].blocks |= len(slot.attempts) >= guest.most_in_flight
        slot.busy_until = start + duration
        if memory > slot.reserved:
            node.reserved += memory - slot.reserved
            slot.reserved = memory
        if len(bundle.attempts) == 1:
            fleet.sync(slot)
        return attempt

    def send_ahead(self, task: Task, slot: Slot, place: int, now: float) -> None:
        """At this place among the slot's attempts. At the head, it suspends the one that runs."""
        self.flush(now)
        behind = slot.attempts[place]
        slot.busy_until = behind.start if place else now
        attempt = self.send(task, slot, now, "preempt")
        if not place:
            behind.suspend(now)
            slot.freed = slot.ran_until = now
        slot.attempts.insert(place, slot.attempts.pop())
        bundle = self.bundles.pop(slot)
        bundle.before = behind.id
        bundle.start_timeout = START_SLACK + 2 * (attempt.start - now) if place else None
        self._fleet.retime(slot)
        self._commands.append(bundle)

    def flush(self, now: float) -> None:
        for slot, bundle in self.bundles.items():
            if len(slot.attempts) > 1:
                bundle.start_timeout = START_SLACK + 2 * (bundle.attempts[-1].start - now)
            if len(bundle.attempts) > 1:
                bundle.hold = 1.5 * (bundle.attempts[-1].start - now) + 0.005
                for attempt in bundle.attempts:
                    attempt.held = bundle.hold
            self._fleet.retime(slot)
            self._commands.append(bundle)
        self.bundles.clear()
