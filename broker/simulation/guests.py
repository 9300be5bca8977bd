"""What simulated guests answer, and which of their results rest on their word alone."""

import random
from collections import defaultdict

from broker.core import commands, events
from broker.core.guests import Guest
from broker.core.machine import Core
from broker.core.model import Attempt
from broker.model.report import Record
from broker.simulation.scenario import ScenarioNode

NOBODY_CHECKS = "a guest's result had to be checked, and no node was left that could check it"
_KEY = "key "  # the core keeps keys, tickets and addresses in one set, so they must not be alike


def guest_of(node: ScenarioNode) -> Guest | None:
    if not node.guest:
        return None
    ticket = f"ticket {node.ticket}" if node.ticket else f"own ticket {node.name}"
    address = f"address {node.address}" if node.address else f"own address {node.name}"
    return Guest(_KEY + node.name, ticket, address)


def name_of(guest: Guest) -> str:
    return guest.key.removeprefix(_KEY)


def take_back(record: Record) -> None:
    """Makes a task's record that of an unfinished one. Its attempts stay, with their costs."""
    for attempt in record["history"]:
        if attempt["outcome"] == "succeeded":
            attempt["outcome"] = "retracted"
    record.update(dict.fromkeys(("node", "tier", "start", "run_time", "response_time", "checked")))
    record.update(state="failed", met=None if record["deadline"] is None else False, violation_cost=0.0)


class Guests:
    """Which tasks a guest gets wrong depends only on the seed, and on its name unless it colludes."""

    def __init__(self, core: Core, seed: int) -> None:
        self._core, self._seed = core, seed
        self._wrong: set[int] = set()  # attempts
        self._unchecked: defaultdict[Guest, list[int]] = defaultdict(list)  # tasks

    def lie(self, node: ScenarioNode, number: int) -> bytes | None:
        attempt = self._core.live_attempt(node.name, number)
        if not attempt or not (guest := attempt.slot.node.guest):
            return None
        if node.only_once_trusted and not guest.trusted:
            return None
        liar = "all who collude" if node.colludes else guest.key
        if random.Random(f"{liar} {attempt.task.id} {self._seed}").random() >= node.wrong:
            return None
        self._wrong.add(number)
        return liar.encode()

    def was_wrong(self, attempt: Attempt) -> bool:
        return attempt.ending == "succeeded" and attempt.id in self._wrong

    def compare(self, asked: commands.Compare) -> events.Compared:
        *earlier, last = (answer.outcome.get("value") for answer in asked.answers)
        return events.Compared(asked.task, asked.answers, [value == last for value in earlier])

    def note_accepted(self, result: commands.RecordResult) -> str | None:
        """Returns how it was checked."""
        answer = next((answer for answer in result.answers if answer.checked), None)
        if answer and answer.guest and answer.checked == "unchecked":
            self._unchecked[answer.guest].append(result.task.id)
        return answer.checked if answer else None

    def take_unchecked(self, guest: Guest) -> list[int]:
        """Those since it was last refuted."""
        return self._unchecked.pop(guest, [])

    def describe(self, tasks: list[Record], nodes: list[Record]) -> None:
        """Adds to a report's lines which results are wrong, and each guest's standing."""
        for task in tasks:
            task["wrong"] = any(one["wrong"] and one["outcome"] == "succeeded" for one in task["history"])
        for node in nodes:
            guest = self._core.verification.guests.get(_KEY + node["name"])
            node["guest"] = guest and guest.describe() | {"excluded": guest.excluded}
