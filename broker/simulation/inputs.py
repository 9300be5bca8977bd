"""What to simulate: a scenario or a recorded workflow, with any nodes and deadline that are given apart."""

from pathlib import Path

from broker.common.errors import InputError
from broker.common.files import Document
from broker.common.files.collector import collector_paused
from broker.simulation.scenario import Scenario, scenario_of
from broker.simulation.wfformat import is_workflow, workflow_tasks


def read_inputs(file: Path, nodes: Path | None = None, finish_by: float | None = None) -> Scenario:
    with collector_paused():
        document = Document.read(file)
        if not is_workflow(document):
            scenario = scenario_of(document, needs_nodes=nodes is None)
            if nodes is not None and not scenario.tasks:
                raise InputError(
                    f"{file} has no tasks: it should be a workflow, or a scenario that lists some"
                )
        elif nodes is None:
            raise InputError(
                f"{file} is a workflow, which has no nodes; add --nodes FILE, with a file such as "
                "`nodes: [{name: fog-1, mips: 1500, slots: 4}]`"
            )
        else:
            scenario = Scenario(tasks=workflow_tasks(document))
        if nodes is not None:
            if is_workflow(second := Document.read(nodes)):
                raise InputError(f"{nodes} is a workflow; --nodes takes a scenario file that lists nodes")
            other = scenario_of(second)
            lacking = other.model_fields_set - scenario.model_fields_set - {"tasks", "submitters"}
            changes = {key: getattr(other, key) for key in {"nodes", *lacking}}
            scenario = scenario.model_copy(update=changes)
    return scenario.model_copy(update={"finish_by": finish_by}) if finish_by else scenario
