"""What a runner's tasks are given of the owner's data folders, programs and GPUs. The rest is hidden."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from broker.common.messages.attempts import AttemptSpec, Gpu, NodeConfig
from broker.common.sandbox import view
from broker.common.system import WINDOWS
from broker.common.task_context import Miss, data_variable
from volunteer.owner.gpus import SHARED_DEVICES


class Access(NamedTuple):
    """The last three are fields of a `Bind`."""

    variables: dict[str, str]
    programs: list[str]
    writable: list[str]
    readable: list[tuple[str, int]]


def _is_empty(folder: str) -> bool:
    try:
        with os.scandir(folder) as entries:
            return next(entries, None) is None
    except OSError:
        return True


def lacking(config: NodeConfig, spec: AttemptSpec) -> str | None:
    """Why this node can never give the attempt what it needs."""
    for name in spec["data"]:
        if name not in config.data or not os.path.isdir(config.data[name].path):
            return f"the data folder {name} is not there"
        if not config.data[name].writable and _is_empty(config.data[name].path):
            return f"the data folder {name} is empty, as if its disk were not mounted,"
    if sum(gpu.memory >= spec["gpu_memory"] for gpu in config.gpus) < spec["gpus"]:
        return "too few GPUs of its size are lent"
    if short := [
        name for name, amount in spec["resources"] if amount > dict(config.resources).get(name, 0.0)
    ]:
        return f"there is too little {short[0]}"
    return None


def name_folders(config: NodeConfig, spec: AttemptSpec, missed: Sequence[Miss]) -> list[Miss]:
    """A path that the task has missed may be in a folder that it could have asked for."""
    hidden = {name: f"{one.path}/" for name, one in config.data.items() if name not in spec["data"]}

    def named(miss: Miss) -> Miss:
        holding = (
            name for name, top in hidden.items() if miss[0] == "path" and f"{miss[1]}/".startswith(top)
        )
        return ("data", name) if (name := next(holding, None)) else miss

    return list(dict.fromkeys(map(named, missed)))


def hidden_from(
    config: NodeConfig, data: Sequence[str] = (), gpus: Sequence[Gpu] = ()
) -> list[tuple[str, int]]:
    """The grants for a process that has only these folders and GPUs."""
    hidden = [folder.path for name, folder in config.data.items() if name not in data]
    hidden += [gpu.device for gpu in config.gpus if gpu not in gpus]
    hidden += SHARED_DEVICES if config.gpus and not gpus else ()
    return view.readable_without(hidden) if config.confined else []


def access_for(config: NodeConfig, data: Sequence[str], gpus: Sequence[Gpu]) -> Access:
    variables = {data_variable(name): config.data[name].path for name in data}
    # `Client.local`'s tasks, and those on a cluster that someone else runs, are left what they find.
    if gpus or (config.folder and not config.workdir):
        variables["CUDA_VISIBLE_DEVICES"] = ",".join(gpu.uuid for gpu in gpus) or "-1" * WINDOWS
    programs = [one for top in config.programs for one in (f"{top}/bin", top) if os.path.isdir(one)]
    writable = [config.data[name].path for name in data if config.data[name].writable]
    # From driver 570, CUDA does not start unless each process can name its threads in /proc.
    writable += ["/proc", *SHARED_DEVICES, *(gpu.device for gpu in gpus)] if gpus else []
    return Access(variables, programs, writable, hidden_from(config, data, gpus))
