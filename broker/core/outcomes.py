"""What follows from each way that an attempt can end."""

from collections import Counter
from collections.abc import Sequence

from broker.common.messages.jobs import Fault, Outcome, blobs_of, size_of
from broker.core import speed
from broker.core.commands import Command, Measure, RecordPrinted
from broker.core.fleet import Fleet, work_of
from broker.core.guests import LEAST_MEMORY_PAID, MOST_DOUBTED, MOST_FRUITLESS
from broker.core.lifecycle import Lifecycle, reason
from broker.core.model import Attempt, Node, Place, Slot, Task
from broker.core.setups import could_run, may_try_elsewhere
from broker.core.verification import Verification
from broker.core.waiting import Waiting

STRIKES = 3  # tasks in a row that failed on a node and succeeded elsewhere, before it is quarantined
MOST_OUTGROWN = 10
START_UP = 0.5  # seconds that a node may take to begin a job, without being thought slow


class Outcomes:
    """Finishes or retries the task of each attempt that ends, and learns from it."""

    def __init__(
        self,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        verification: Verification,
        commands: list[Command],
    ) -> None:
        self._verification = verification
        self.strikes: Counter[str] = Counter()  # by name, so that rejoining does not clear them
        self.suspects: set[str] = set()  # nodes that have just run out of strikes
        self.slowed: list[Node] = []
        self._fleet, self._waiting, self._lifecycle, self._commands = fleet, waiting, lifecycle, commands

    def ended(self, outcomes: Sequence[Outcome], node: str | None, now: float) -> None:
        touched: dict[Slot, None] = {}
        unexcused = False  # whether a guest has given up on an attempt without a reason that the broker knows
        for outcome in outcomes:
            attempt = self._lifecycle.attempts.get(outcome["id"])
            if attempt is None or node not in (None, attempt.slot.node.name):
                continue
            del self._lifecycle.attempts[attempt.id]
            slot = attempt.slot
            touched[slot] = None
            if attempt.as_data:
                outcome["data"] = True
            if slot.node.guest:
                unexcused |= not _is_excused(attempt, outcome)
                _limit_claims(attempt, outcome, now)
            if "lacks" in outcome:
                slot.node.holds.difference_update(outcome["lacks"])
                attempt.input = attempt.task.input
            if slot.attempts[0] is attempt and (outcome["run_time"] or slot in self._fleet.suspended):
                slot.freed = max(slot.freed, now - slot.node.round_trip)
            elif outcome["run_time"] and slot not in self._fleet.suspended:  # ahead of a result being fetched
                slot.freed = now - slot.node.round_trip
            elif outcome["ending"] == "returned":
                slot.attempts[0].blocks = True
            if attempt.ending is None:
                answer = attempt.as_data and _is_answer(attempt.task, outcome)
                self._lifecycle.close(attempt, outcome["ending"], now, outcome, record=not answer)
                if answer:
                    self._verification.offer(attempt, outcome, now)
                elif not slot.node.guest or not self._doubt(attempt, outcome, now):
                    self._follow(attempt, outcome, now)
                self._lifecycle.check_budget(attempt.task.batch)
            elif printed := outcome.get("printed"):
                self._commands.append(RecordPrinted(attempt.id, printed, outcome.get("printed_length")))
            slot.attempts.remove(attempt)
        for slot in touched:
            self._fleet.retime(slot)
        if touched and (guest := (reporter := next(iter(touched)).node).guest):
            endings = {outcome["ending"] for outcome in outcomes}
            if endings & {"succeeded", "raised"}:
                guest.fruitless = 0
            elif unexcused:
                guest.fruitless += 1
            if guest.fruitless >= MOST_FRUITLESS:
                self.suspects.add(reporter.name)

    def learn_from_accepted(self) -> list[Node]:
        """A guest's run teaches nothing until its result is accepted. Returns the nodes that had a part."""
        answers, self._verification.accepted = self._verification.accepted, []
        nodes = [answer.attempt.slot.node for answer in answers]
        for answer, node in zip(answers, nodes, strict=True):
            if answer.outcome["ending"] == "succeeded" and node.state != "gone":
                self._note_success(answer.attempt, answer.outcome)
        return [node for node in nodes if node.state != "gone"]

    def _doubt(self, attempt: Attempt, outcome: Outcome, now: float) -> bool:
        """A guest could fail any task by saying that it crashed, so others try first.

        Returns whether they do.
        """
        task, name = attempt.task, attempt.slot.node.name
        if outcome["ending"] in ("returned", "cancelled", "missing"):
            return False
        if not may_try_elsewhere(task, attempt.slot.node, self._fleet):
            return False
        task.doubted += 1
        task.failed_on += (name,)
        self._wait_again(task, now)
        return True

    def abandon(self, node: Node, why: str, lost: bool, now: float) -> None:
        """The node is gone. Only an attempt that was running on a lost node counts against its task.

        Of several on one slot that is taken to be the first. It may have ended unheard, so that guess never
        fails a task, and they all go one at a time from here on.
        """
        struck = False  # one loss is one strike, however many slots the node has
        for slot in node.slots:
            in_doubt = lost and sum(attempt.suspended_at is None for attempt in slot.attempts) > 1
            for attempt in slot.attempts:
                del self._lifecycle.attempts[attempt.id]
                if attempt.ending is not None:
                    continue
                task, running = attempt.task, lost and attempt is slot.attempts[0] and not slot.frozen
                task.suspect |= in_doubt
                self._lifecycle.close(attempt, "lost" if running else "returned", now)
                if running and node.guest and task.doubted < MOST_DOUBTED and not attempt.saved:
                    task.doubted += 1
                    task.failed_on += () if struck else (node.name,)
                    struck = True
                    self._wait_again(task, now)
                elif running and not attempt.saved and not (in_doubt and task.charged >= task.retries):
                    task.failed_on += () if struck else (node.name,)
                    struck = True
                    self._retry(attempt, reason("NodeLost", f"the node was lost: {why}"), None, now)
                else:
                    self._wait_again(task, now)
                self._lifecycle.check_budget(task.batch)
            slot.attempts.clear()
            self._fleet.retime(slot)

    def _follow(self, attempt: Attempt, outcome: Outcome, now: float) -> None:
        task, node, fault = attempt.task, attempt.slot.node, outcome.get("fault")
        match outcome["ending"]:
            case "succeeded":
                self._note_success(attempt, outcome)
                self._lifecycle.finish(task, "succeeded", now, None, node.name, outcome)
            case "returned" | "cancelled":
                self._hand_back(attempt, now)
            case "missing":
                assert fault
                self._rule_out(attempt, [node], fault, outcome, now)
            case "memory":
                self._outgrew(attempt, now)
            case "raised" if not task.retry_errors:
                self._lifecycle.finish(task, "failed", now, fault, node.name, outcome)
            case "timeout" if not task.attempts:
                message = f"it was stopped after {attempt.run_time:.3g} s, having run past its timeout"
                self._lifecycle.finish(task, "failed", now, reason("TimeoutError", message), node.name)
            case "timeout":
                pass  # its other attempt may yet finish in time
            case "oversize":
                message = "its result is larger than the broker's limits.payload"
                self._lifecycle.finish(task, "failed", now, reason("ResultTooLarge", message), node.name)
            case _:
                task.failed_on += (node.name,)
                full = reason("DiskFull", f"it wrote more than the {node.disk:,.0f} MB of disk on offer")
                self._retry(attempt, fault or full, outcome, now)

    def _others(self, task: Task) -> list[Node]:
        """The nodes present that the task could go to, now or after a rest."""
        return [node for node in self._fleet.nodes.values() if could_run(task, node)]

    def _rule_out(
        self, attempt: Attempt, nodes: list[Node], fault: Fault, outcome: Outcome | None, now: float
    ) -> None:
        """These nodes lack what the task needs. It fails only if no other could have it."""
        task, name = attempt.task, attempt.slot.node.name
        task.lacking = Fault(**{**fault, "message": f"{fault['message']} on node {name}"})
        task.wants = task.wants.without(node.name for node in nodes)
        if self._others(task) or self._lifecycle.awaits_absent(task):
            self._wait_again(task, now)
        elif not task.attempts:
            self._lifecycle.finish(task, "failed", now, task.lacking, name, outcome)

    def _wait_again(self, task: Task, now: float) -> None:
        if task.attempts:  # any further second attempt goes elsewhere
            task.needs = task.wants.without(task.failed_on)
        else:
            self._lifecycle.admit(task, now)

    def _hand_back(self, attempt: Attempt, now: float) -> None:
        task, slot, waiting = attempt.task, attempt.slot, self._waiting
        stands = not waiting.by_deadline and task.deadline is not None and slot.node.state == "ready"
        if (
            not stands
            or slot.frozen
            or task.wants.cores > 1
            or task.attempts
            or task.batch.stopped
            or task.drop
        ):
            return self._wait_again(task, now)
        waiting.move(task, Place.PLANNED)
        task.booked = work_of(task)
        waiting.assign(task, slot)
        slot.planned.put_back(task)
        self._fleet.table.has_plan[slot.column] = True

    def _retry(self, attempt: Attempt, fault: Fault, outcome: Outcome | None, now: float) -> None:
        task = attempt.task
        if task.attempts and task.charged >= task.retries:  # its other attempt is the last that it is allowed
            return self._wait_again(task, now)
        attempt.charged = True
        task.charged += 1
        if task.charged <= task.retries:
            self._wait_again(task, now)
        elif not task.attempts:
            if task.charged > 1 and attempt.ending != "raised":
                fault = Fault(**{**fault, "message": f"{fault['message']} ({task.charged} attempts failed)"})
            self._lifecycle.finish(task, "failed", now, fault, attempt.slot.node.name, outcome)

    def _outgrew(self, attempt: Attempt, now: float) -> None:
        """Try again with twice the memory, at no cost to its retries, while some node has more."""
        task, peak = attempt.task, attempt.peak_memory
        node, others, had = attempt.slot.node, self._others(task), max(peak, attempt.memory)
        largest = max((other.memory for other in others), default=node.memory)
        task.outgrown += 1
        task.least_memory = min(2 * had, largest) if largest > had else 2 * had
        message = (
            f"no node offers more than {largest:,.0f} MB of memory, and it was stopped at {peak:,.0f} MB"
        )
        if task.outgrown > MOST_OUTGROWN:
            message = f"it ran out of memory {task.outgrown} times, the last at {peak:,.0f} MB"
            self._lifecycle.finish(task, "failed", now, reason("MemoryError", message), node.name)
        elif largest <= had:
            self._rule_out(attempt, [node, *others], reason("MemoryError", message), None, now)
        elif small := [other for other in others if other.memory <= peak]:
            # Or it would be sent back to them while the larger ones rest.
            task.estimate.saw_memory(peak)
            self._rule_out(
                attempt, small, reason("MemoryError", f"it was stopped at {peak:,.0f} MB"), None, now
            )
        else:
            task.estimate.saw_memory(peak)
            self._wait_again(task, now)

    def _note_success(self, attempt: Attempt, outcome: Outcome) -> None:
        self._learn(attempt, outcome)
        self._count_strikes(attempt.task, attempt.slot.node)
        if attempt.keeps:
            attempt.slot.node.holds.update(blobs_of(outcome))

    def _count_strikes(self, task: Task, winner: Node) -> None:
        self.strikes.pop(winner.name, None)
        for name in set(task.failed_on) - {winner.name} if task.failed_on else ():
            self.strikes[name] += 1
            if self.strikes[name] >= STRIKES:
                self.suspects.add(name)

    def _learn(self, attempt: Attempt, outcome: Outcome) -> None:
        task, node = attempt.task, attempt.slot.node
        estimate = task.estimate
        run_time = max(attempt.run_time - outcome.get("load_time", 0.0), 0.0)
        # A task that mostly sleeps says nothing of the node's speed.
        busy = outcome.get("cpu_time", run_time) > 0.02 * run_time
        if node.guest:
            run_time, busy = max(run_time, attempt.seen_time), True
        before = node.mips
        whole = not attempt.resumes and task.wants.cores == 1
        if busy and whole and (correction := speed.saw_run(node, task, run_time)) != 1:
            self._commands.append(Measure(node.name))
            if node.guest:
                node.most_mips = node.mips if correction < 1 else max(node.most_mips, node.mips)
                node.judged_at = attempt.start + run_time
            if correction < 1 and node not in self.slowed:
                self.slowed.append(node)
        if node.mips != before:
            self._fleet.remeasured(node)
        estimate.learn(
            task.features,
            run_time * node.mips + (attempt.resumes.work if attempt.resumes else 0.0),
            task.work,
            attempt.peak_memory,
            attempt.output,
        )
        if self._waiting.unsized:
            self._waiting.release_unsized(estimate)


def _is_answer(task: Task, outcome: Outcome) -> bool:
    last_try = not task.retry_errors or task.charged >= task.retries
    return outcome["ending"] == "succeeded" or (outcome["ending"] == "raised" and last_try)


def _is_excused(attempt: Attempt, outcome: Outcome) -> bool:
    """It was told to stop, or it handed back what it had no chance to run."""
    slot = attempt.slot
    if outcome["ending"] not in ("returned", "cancelled"):
        return False
    unable = slot.frozen or slot.node.state == "draining" or slot.attempts[0] is not attempt
    return attempt.ending is not None or unable


def _limit_claims(attempt: Attempt, outcome: Outcome, now: float) -> None:
    """A guest's slot is paid for no more time than the broker saw pass while it had work."""
    slot, node = attempt.slot, attempt.slot.node
    passed = now - attempt.sent
    least = 1e-9 if outcome["ending"] in ("succeeded", "raised") else 0.0  # or it would not count as a run
    outcome["run_time"] = max(min(outcome["run_time"], passed, now - slot.unpaid_since), least)
    slot.unpaid_since += outcome["run_time"]
    if sum(length for _, length in outcome.get("suspended", ())) + outcome["run_time"] > passed:
        outcome["suspended"] = []
    most = min(max(2 * attempt.memory, LEAST_MEMORY_PAID), node.memory)
    outcome["peak_memory"] = min(outcome.get("peak_memory", 0.0), most)
    if slot.attempts[0] is attempt:
        travel = node.round_trip + attempt.staging + size_of(outcome) / node.bandwidth + attempt.held
        loading = min(outcome.get("load_time", 0.0), 20 * START_UP)
        attempt.seen_time = attempt.run_time_at(now) - travel - loading - START_UP
