"""A live batch and its measured nodes as a scenario, to ask what another policy or other nodes would cost."""

import json
import math
import statistics
from collections import defaultdict

from broker.common.errors import InputError
from broker.model.report import NEEDS, Record

_NODE_KEYS = (
    *("name", "tier", "slots", "mips", "memory", "round_trip", "bandwidth"),
    *("cpu_price", "memory_price", "bandwidth_price", "watts", "data", "resources"),
)
_TASK_KEYS = ("memory", "input", "output", "deadline", "qos", "penalty", *NEEDS)
GPU_MIPS = 1000.0  # of every GPU, so that a task takes as long on any as it did


def to_scenario(report: Record) -> Record:
    """A task's work is what it was measured to take. The work that it stated becomes its `estimate`.

    A task that did not run to its end gets the work that it stated, or else the median of its function's
    other tasks. Cancelled tasks are left out, as are those of whose work nothing is known.
    """
    nodes = [_node(node) for node in report["nodes"] if node.get("mips")]
    if not nodes:
        raise InputError("No node has been measured for this batch, so there is no scenario to write yet.")
    speeds = {node["name"]: node["mips"] for node in nodes}
    run = (task for task in report["tasks"] if task["state"] != "cancelled" and "reused" not in task)
    kept = [(task, _measured_work(task, speeds)) for task in run]
    by_function = defaultdict(list)
    for task, work in kept:
        if work is not None:
            by_function[task.get("function")].append(work)
    usual = {function: statistics.median(works) for function, works in by_function.items()}

    loads = defaultdict[str | None, list[float]](list)
    for task in report["tasks"]:
        loads[task.get("initializer")] += (
            one["init_time"] for one in task.get("history", ()) if one.get("init_time")
        )

    works = {
        task["id"]: (task.get("work") or usual.get(task.get("function"))) if measured is None else measured
        for task, measured in kept
    }
    tasks = []
    for task, _ in kept:
        stated, work = task.get("work"), works[task["id"]]
        if work is not None:
            parents = [parent for parent in task.get("after", ()) if works.get(parent) is not None]
            options = {
                "after": parents or None,
                "estimate": stated if stated and stated != work else None,
                "tier": task.get("required_tier"),
                "cores": task["cores"] if task.get("cores", 1) > 1 else None,
                "on_late": "drop" if task.get("on_late") == "drop" else None,
                "load": statistics.median(times) if (times := loads[task.get("initializer")]) else None,
            }
            given = _given(task, _TASK_KEYS) | _given(options, tuple(options))
            tasks.append({"id": str(task["id"]), "work": work, **given})

    energy_price = max(node.get("energy_price") or 0.0 for node in report["nodes"])
    prices = {"prices": {"energy": energy_price}} if energy_price else {}
    return prices | {"nodes": nodes, "tasks": tasks} | _given(report, ("finish_by",))


def to_text(scenario: Record) -> str:
    """JSON, which is YAML too, with a line for each node and task so that it can be edited by hand."""
    sections = (
        f'  "{key}": [\n' + ",\n".join(f"    {json.dumps(entry)}" for entry in entries) + "\n  ]"
        if isinstance(entries, list)
        else f'  "{key}": {json.dumps(entries)}'
        for key, entries in scenario.items()
    )
    return "{\n" + ",\n".join(sections) + "\n}\n"


def _node(node: Record) -> Record:
    gpus = [gpu | {"mips": GPU_MIPS} for gpu in node.get("gpus", ())]
    system = {"system": name} if (name := node.get("system_name", "linux")) != "linux" else {}
    return (
        _given(node, _NODE_KEYS) | system | ({"gpus": gpus, "gpu_price": node["gpu_price"]} if gpus else {})
    )


def _given(record: Record, keys: tuple[str, ...]) -> Record:
    return {key: record[key] for key in keys if record.get(key) not in (None, math.inf)}


def _measured_work(task: Record, speeds: dict[str, float]) -> float | None:
    """Run time × the node's speed at the time, of the attempt that ran to its end and any it resumed."""
    work = None
    for attempt in reversed(task.get("history") or [{**task, "outcome": task["state"]}]):
        mips = attempt.get("mips") or speeds.get(attempt["node"])
        mips = GPU_MIPS if task.get("gpus") or task.get("gpu_memory") else mips
        if mips and (attempt["outcome"] in ("succeeded", "raised") if work is None else attempt["run_time"]):
            work = (work or 0.0) + max(attempt["run_time"] - attempt.get("init_time", 0.0), 0.0) * mips
            if not attempt.get("resumed"):
                break
    return work
