"""Whatever batches, providers and machines do, no limit on rent is passed, and all rent is charged."""

import random
from collections import Counter

import pytest

from broker.core import events
from broker.core.specs import DAY, ProviderSpec
from tests.core.renting.rig import RentingRig

ALLOWANCES = {"ann": 900.0, "bob": 5000.0, "eve": 0.0}


class World(RentingRig):
    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.providers = {
            name: ProviderSpec(
                *(
                    name,
                    draw.choice([1, 4]),
                    1000.0,
                    8000.0,
                    draw.choice([0.0, 0.5, 2.0]),
                    40.0,
                    draw.randint(1, 3),
                ),
                spot=draw.random() < 0.3,
                idle=draw.choice([0.0, 200.0]),
                stopping=10.0,
                most_a_day=draw.choice([1500.0, float("inf")]),
            )
            for name in ("one", "other")
        }
        super().__init__(*self.providers.values())
        self.batches = {}

    def step(self):
        draw, kind = self.draw, self.draw.random()
        started = [
            slot.attempts[0] for node in self.fleet.nodes.values() for slot in node.slots if slot.attempts
        ]
        if kind < 0.1:
            owner, size = draw.choice(list(ALLOWANCES)), draw.randint(1, 12)
            limits = {"max_rent": draw.choice([0, 100, 600, 1e4]), "rent_allowance": ALLOWANCES[owner]}
            batch = self.batch(size, owner=owner, finish_by=draw.choice([None, 300, 2000]), **limits)
            self.batches[batch.id] = batch
            options = {"work": draw.choice([None, 2e4, 2e5]), "memory": draw.choice([10, 4000])}
            self.send(batch, [self.spec(**options) for _ in range(size)])
        elif kind < 0.4 and (booting := [name for name in self.living if name not in self.fleet.nodes]):
            self.boot(draw.choice(booting))
        elif kind < 0.43 and self.living:
            self.tell(events.MachineFailed(draw.choice(list(self.living)), "it was taken back"))
        elif kind < 0.46 and self.fleet.nodes:
            self.tell(
                events.NodeDisconnected(draw.choice(list(self.fleet.nodes)), "it went silent", 5.0, False)
            )
        elif kind < 0.48 and self.queries.batches():
            self.tell(
                events.CancelRequested(draw.choice(list(self.queries.batches())), None, True, "by hand")
            )
        elif kind < 0.75 and started:
            attempt = draw.choice(started)
            seconds = max(self.now - attempt.sent, 0.01)
            self.tell(events.AttemptsEnded([{"id": attempt.id, "ending": "succeeded", "run_time": seconds}]))
        else:
            self.wait(draw.expovariate(1 / 40))
            self.tell(events.MachinesSeen(dict.fromkeys(self.living, 0.0)))


@pytest.mark.parametrize("seed", range(12))
def test_no_limit_is_passed_and_no_machine_outlasts_the_work(seed):
    world = World(seed)
    world.join("desk")
    for _ in range(250):
        world.step()
    for batch in list(world.queries.batches()):
        world.tell(events.CancelRequested(batch, None, True, "it is over"))
    for node in list(world.fleet.nodes.values()):
        for attempt in [attempt for slot in node.slots for attempt in slot.attempts]:
            world.end(attempt, "cancelled")
    world.wait(3000)
    assert world.lives and not world.living and world.now < DAY
    spent = Counter()
    for _, provider, payer, rent in world.charges:
        spent.update({provider: rent, payer.id: rent, payer.owner: rent})
    assert sum(rent for *_, rent in world.charges) == pytest.approx(sum(world.lives))
    limits = ALLOWANCES | {name: one.most_a_day for name, one in world.providers.items()}
    limits |= {name: batch.max_rent for name, batch in world.batches.items()}
    assert {name: rent for name, rent in spent.items() if rent > limits[name]} == {}
