"""What schedulers that know neither prices nor sizes do: the next task goes to the first free slot."""

import heapq
import math
from collections import deque

from broker.model.report import Record, summarise
from broker.simulation.records import Host, blank_records, node_records
from broker.simulation.scenario import Scenario, ScenarioTask


def run_first_free(scenario: Scenario, by_deadline: bool) -> Record:
    """Waiting tasks go in arrival order or by deadline, each to the slot that has been free longest.

    As with the policies, a slot does not idle for its round trip. Memory, tiers, joining and leaving are
    not modelled.
    """
    tasks, records = scenario.tasks, blank_records(scenario)
    hosts = [Host(node, scenario) for node in scenario.nodes]
    slots = [(0.0, index, slot) for index, node in enumerate(scenario.nodes) for slot in range(node.slots)]
    busy = dict.fromkeys((slot[1:] for slot in slots), 0.0)
    coming = deque(sorted(range(len(tasks)), key=lambda place: tasks[place].arrival))
    waiting: list[tuple[float, int]] = []
    now = 0.0
    while coming or waiting:
        free, index, slot = slots[0]
        now = max(now, free, now if waiting else tasks[coming[0]].arrival)
        while coming and tasks[coming[0]].arrival <= now:
            place = coming.popleft()
            heapq.heappush(waiting, (_due(tasks[place]) if by_deadline else tasks[place].arrival, place))
        place = heapq.heappop(waiting)[1]
        task, node = tasks[place], scenario.nodes[index]
        end = now + task.work / node.mips + (task.input + task.output) / node.transfer_rate()
        heapq.heapreplace(slots, (end, index, slot))
        records[place].update(
            hosts[index].ran(task, now - task.arrival, end + node.round_trip - task.arrival)
        )
        busy[index, slot] += task.work / node.mips
    name = f"first-free, {'deadline' if by_deadline else 'arrival'} order"
    return summarise(name, records, 0.0, nodes=node_records(scenario), makespan=max(busy.values()))


def _due(task: ScenarioTask) -> float:
    return math.inf if task.deadline is None else task.arrival + task.deadline
