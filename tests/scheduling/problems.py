"""Problems for the tests to plan on."""

import csv
import math
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from broker.scheduling.problem import Problem, Slots, Tasks
from broker.simulation.at_once import to_problem
from broker.simulation.inputs import read_inputs

SCENARIOS = Path(__file__).parents[1] / "scenarios"
EXPECTED = list(csv.DictReader((SCENARIOS / "expected.csv").read_text().splitlines()))

TASK = {
    "work": 1,
    "memory": 1,
    "traffic": 0,
    "deadline": 1,
    "qos": 100,
    "penalty": 1,
    "waited": 0,
    "transfer": 0,
}
SLOT = {"mips": 1, "memory": 1, "round_trip": 0, "bandwidth": math.inf, "free_at": 0}
SLOT |= {"cpu_price": 1, "memory_price": 0, "bandwidth_price": 0}


def saved(name):
    return to_problem(read_inputs(SCENARIOS / f"{name}.json"))


def build(tasks, slots, ready=None):
    """From a dict for each task and each slot, holding what differs from TASK and SLOT."""

    def columns(entries, usual):
        return {key: np.array([entry.get(key, usual[key]) for entry in entries], float) for key in usual}

    kind = np.array([task.get("kind", 0) for task in tasks], np.int64)
    ready = np.zeros((1, len(slots))) if ready is None else np.array(ready, float)
    return Problem(Tasks(**columns(tasks, TASK), kind=kind), Slots(**columns(slots, SLOT)), ready)


def _amounts(*common):
    """Round values, which make ties and exact deadlines, and anything between them."""
    return st.sampled_from(common) | st.floats(min(common), max(common)).map(lambda x: round(x, 6))


_TASKS = st.fixed_dictionaries(
    {
        "work": _amounts(0, 1, 2, 8),
        "memory": _amounts(0, 1, 2, 4),
        "traffic": _amounts(0, 1),
        "deadline": _amounts(0.5, 1, 2, 10),
        "qos": _amounts(0, 90, 100),
        "penalty": _amounts(0, 0.5),
        "waited": _amounts(0, 1, 30),
        "transfer": _amounts(0, 1),
        "kind": st.integers(0, 1),
    }
)
_SLOTS = st.fixed_dictionaries(
    {
        "mips": _amounts(1, 2, 4),
        "memory": _amounts(1, 2, 4),
        "round_trip": _amounts(0, 0.5),
        "bandwidth": st.sampled_from([math.inf, 2, 10]),
        "cpu_price": _amounts(0, 1, 2),
        "memory_price": _amounts(0, 0.25),
        "bandwidth_price": _amounts(0, 0.25),
        "free_at": _amounts(0, 1),
    }
)


@st.composite
def problems(draw):
    slots = draw(st.lists(_SLOTS, max_size=4) | st.lists(_SLOTS, min_size=1, max_size=2).map(lambda s: s * 9))
    starts = st.lists(st.sampled_from([0, 0, 1.5, math.inf]), min_size=len(slots), max_size=len(slots))
    return build(draw(st.lists(_TASKS, max_size=10)), slots, [[0] * len(slots), draw(starts)])
