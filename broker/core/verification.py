"""Decides whether a guest's result is accepted, by running its task again under another owner.

Whether a result is checked is drawn only once it has arrived, and a replica is an ordinary job, so a guest
cannot tell. Once a member has answered, only members run the task again, so guests never outvote one.
"""

import random

from broker.common.messages.jobs import Outcome
from broker.core.commands import Command, Compare, RecordStanding
from broker.core.fleet import Fleet
from broker.core.guests import Guest
from broker.core.lifecycle import Lifecycle, reason
from broker.core.model import Answer, Attempt, CoreConfig, Place, Task
from broker.core.waiting import Waiting

MOST_ANSWERS = 3
NOT_REPEATABLE = (
    "three runs gave three different answers, so the task is not repeatable and a guest's result cannot be "
    "checked; take its randomness from `random` or NumPy, or give it a tolerance, verify='never' or "
    "guests=False"
)


def _obviously_same(one: Outcome, other: Outcome) -> bool | None:
    """None if only their decoded values can tell."""
    if one["ending"] != other["ending"]:
        return False
    if one["ending"] == "raised":  # a message may hold a path or an address
        return one["fault"]["type"] == other["fault"]["type"]
    if set(one.get("files", ())) != set(other.get("files", ())):
        return False
    return (one.get("value"), one.get("digest")) == (other.get("value"), other.get("digest")) or None


def _is_copy(one: Outcome, other: Outcome) -> bool:
    return one["ending"] == "succeeded" and _obviously_same(one, other) is True


def _standing(answer: Answer) -> float:
    return float("inf") if answer.guest is None else answer.guest.streak


class Verification:
    """The guests, and the results that wait for a verdict."""

    def __init__(
        self,
        config: CoreConfig,
        fleet: Fleet,
        waiting: Waiting,
        lifecycle: Lifecycle,
        commands: list[Command],
    ) -> None:
        self.guests: dict[str, Guest] = {}
        self.accepted: list[Answer] = []  # for the caller to learn from
        self._fleet, self._waiting, self._lifecycle, self._commands = fleet, waiting, lifecycle, commands
        self._random = random.Random(config.check_seed)

    def known(self, guest: Guest) -> Guest:
        """The one record of a guest that has just joined."""
        known = self.guests.setdefault(guest.key, guest)
        known.address = guest.address
        return known

    def offer(self, attempt: Attempt, outcome: Outcome, now: float) -> None:
        """An attempt has been closed, but not recorded, with a result or an exception as plain data."""
        task, answer = attempt.task, Answer(attempt, outcome, attempt.slot.node.guest)
        self._lifecycle.hold_answer(answer, now)
        if len(task.answers) > 1:
            matches = [_obviously_same(earlier.outcome, outcome) for earlier in task.answers[:-1]]
            if None in matches:
                self._waiting.move(task, Place.HELD)
                self._commands.append(Compare(task, task.answers, matches))
            else:
                self.compared(task, task.answers, [bool(match) for match in matches], now)
        elif answer.guest and self._wants_check(task, answer.guest):
            self._lifecycle.admit(task, now)
        else:
            if answer.guest:
                answer.guest.unchecked += 1
            self._accept(task, answer, [], now)

    def _wants_check(self, task: Task, guest: Guest) -> bool:
        """A result that feeds other tasks is always checked, since it could not be taken back from them."""
        sure = task.verify == "always" or task.id in self._lifecycle.graph.children
        check = task.verify != "never" and (sure or self._random.random() < guest.check_rate)
        guest.checked_share += 0.1 * (check - guest.checked_share)
        self._fleet.guest_changed(guest)
        return check

    def compared(self, task: Task, answers: tuple[Answer, ...], matches: list[bool], now: float) -> None:
        """`matches` says of each earlier answer whether it is the same as the last."""
        if task.answers is not answers:  # it was cancelled meanwhile
            return
        agreeing = [one for one, same in zip(answers, [*matches, True], strict=True) if same]
        if len(agreeing) > 1:
            for answer in answers:
                self._judge(answer, answer in agreeing)
            trusted = max(agreeing, key=_standing)
            # The first to give those very bytes has the credit.
            best = next(one for one in agreeing if one is trusted or _is_copy(one.outcome, trusted.outcome))
            self._accept(task, best, [answer for answer in agreeing if answer is not best], now)
        elif len(answers) < MOST_ANSWERS:
            self._lifecycle.admit(task, now)
        else:
            self._lifecycle.finish(task, "failed", now, reason("NotRepeatable", NOT_REPEATABLE))

    def _judge(self, answer: Answer, right: bool) -> None:
        attempt, guest = answer.attempt, answer.guest
        if guest is None:  # two runs on members differ, so the task is at fault
            return
        if right:
            guest.streak, guest.confirmed = guest.streak + 1, guest.confirmed + 1
            self._commands.append(RecordStanding(guest))
            return
        guest.streak, guest.refuted, guest.checked_share = 0, guest.refuted + 1, 1.0
        self._fleet.guest_changed(guest)
        attempt.task.batch.spent -= attempt.computation_cost + attempt.communication_cost
        attempt.verdict = "refuted"
        attempt.computation_cost = attempt.communication_cost = attempt.energy_cost = 0.0
        self._commands.append(RecordStanding(guest, list(self._lifecycle.batches.values())))

    def _accept(self, task: Task, answer: Answer, confirming: list[Answer], now: float) -> None:
        for other in confirming:
            other.attempt.verdict = "confirming"
        outcome = answer.outcome
        answer.attempt.verdict = outcome["ending"]
        answer.checked = "confirmed" if confirming else "unchecked" if answer.guest else None
        self.accepted += [answer, *confirming]
        failed = outcome["ending"] == "raised"
        fault, node = outcome.get("fault") if failed else None, answer.attempt.slot.node.name
        self._lifecycle.finish(task, "failed" if failed else "succeeded", now, fault, node, outcome)
