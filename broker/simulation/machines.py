"""Simulated providers, and the machines that are rented from them."""

import math
import random
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from broker.core import commands, events
from broker.core.specs import LONGEST_PAUSE
from broker.model.report import Record
from broker.simulation.clock import Clock
from broker.simulation.presence import Presence
from broker.simulation.scenario import Scenario, ScenarioNode


class Machines:
    """A machine's slots cost nothing, since its rent is paid whether or not they are used."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        clock: Clock,
        tell: Callable[[events.Event], None],
        presence_of: Callable[[ScenarioNode], Presence],
    ) -> None:
        self.records: dict[str, Record] = {}
        self._decisions: list[Record] = []
        self._by_batch = defaultdict[str, float](float)
        self.existing: dict[str, Presence | None] = {}
        self._scenario = scenario
        self._providers = {one.name: one for one in scenario.providers}
        self._clock, self._tell, self._presence_of = clock, tell, presence_of
        self._random = random.Random(f"machines {seed}")

    def cycles(self) -> list[float]:
        """For each provider that may fail for ever, how long it can take until its next machine works."""
        scenario = self._scenario
        unsure = [one for one in scenario.providers if one.refuses or one.mean_life]
        put_off = max([scenario.finish_by or 0.0, *(task.deadline or 0.0 for task in scenario.tasks)])
        return [one.boot + max(LONGEST_PAUSE, put_off) for one in unsure]

    def start(self, asked: commands.StartMachine) -> None:
        provider, now, name = self._providers[asked.provider.name], self._clock.now, asked.name
        if self._random.random() < provider.refuses:
            self.existing[name] = None
            return self.end(name)
        sizes = {key: getattr(provider, key) for key in ("mips", "slots", "memory")}
        free = dict.fromkeys(("cpu_price", "memory_price", "bandwidth_price", "watts"), 0.0)
        node = ScenarioNode.model_validate(
            {"name": name, "tier": "cloud", "join": now + provider.boot} | sizes | free
        )
        self.existing[name] = self._presence_of(node)
        self.records[name] = {"name": name, "provider": provider.name, "start": now, "end": None, "rent": 0.0}
        life = self._random.expovariate(1 / provider.mean_life) if provider.mean_life else math.inf
        if (end := min(now + life, asked.latest)) < math.inf:
            self._clock.at(end, partial(self._vanish, name))
        self._clock.at(now, partial(self._tell, events.MachinesSeen({name: now})))

    def end(self, name: str) -> None:
        self._clock.at(self._clock.now, partial(self._vanish, name))

    def end_all(self) -> None:
        for name in list(self.existing):
            self._vanish(name)

    def _vanish(self, name: str) -> None:
        if name in self.existing:
            if presence := self.existing.pop(name):
                presence.leave_for_good()
                self.records[name]["end"] = self._clock.now
            self._tell(events.MachineFailed(name, "it was refused, or taken back"))
            self._tell(events.MachineEnded(name, self._clock.now))

    def charge(self, record: commands.RecordMachine) -> None:
        for payer, rent in record.charges:
            self.records[record.name]["rent"] += rent
            self._by_batch[payer.id] += rent

    def note(self, decision: commands.RecordDecision) -> None:
        self._decisions.append({"time": self._clock.now, "why": decision.why})

    def figures(self) -> Record:
        machines = list(self.records.values())
        rent = math.fsum(one["rent"] for one in machines)
        by_batch = [self._by_batch[name] for name in sorted(self._by_batch, key=int)]
        return {
            "rent": rent,
            "machines": machines,
            "rent_decisions": self._decisions,
            "rent_by_batch": by_batch,
        }
