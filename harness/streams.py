"""The paper's tasks, arriving over time."""

import random

from broker.simulation.draws import draw_task
from broker.simulation.scenario import Scenario, ScenarioNode


def draw_stream(
    batches: int, batch_size: int, seed: int, period: float = 5.0, error: float = 0.1
) -> Scenario:
    """Batches of the paper's tasks, one each `period`, on three fog nodes and a distant, faster cloud node.

    A task's true work is off from its estimate by a log-normal factor with the spread `error`.
    """
    rng = random.Random(f"stream {seed}")
    nodes = [ScenarioNode(name=f"fog-{n}", mips=1500, round_trip=0.006) for n in (1, 2, 3)]
    nodes.append(ScenarioNode(name="cloud-1", tier="cloud", mips=6000, round_trip=0.1))
    tasks = []
    for number in range(batches * batch_size):
        task = draw_task(rng)
        truth = {"work": task.work * rng.lognormvariate(0.0, error), "estimate": task.work}
        tasks.append(task.model_copy(update={"arrival": number // batch_size * period, **truth}))
    return Scenario(nodes=nodes, tasks=tasks)
