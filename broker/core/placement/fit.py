"""Whether a task may run on a node. `why_not` is the only test of that.

Whether the node has room for it at this moment is a question for the node's `Allocator`.
"""

from collections.abc import Iterable
from enum import Enum

from broker.common.messages.attempts import Environment, Fault
from broker.common.text.spelling import counted
from broker.core.state import gpus
from broker.core.state.node import UNCHECKED, Node
from broker.core.state.task import Needs, Task


class Misfit(Enum):
    """The reasons, as users read them."""

    TIER = "not in the {needs.tier} tier"
    SYSTEM = "runs {system}, which is not among the task's systems"
    NO_CONSENT = "a guest, and the task does not have guests=True"
    SECRET = "a guest, and the task has secrets"
    SAME_OWNER = "has the owner whose result is to be checked"
    LACKING = "lacked a package or the memory for this task"
    DISK = "too little disk"
    MEMORY = "too little memory"
    RESOURCE = "{resource}"
    DATA = "has no data folder named {data}"
    CORES = "lends fewer than {needs.cores} cores"
    CANNOT_INSTALL = "cannot install its packages"
    NO_PYTHON = "has no Python {needs.environment.python}"
    REFUSED = "{refusal}"

    LENDS_FEWER = "lends fewer than {needs.cores} cores at the moment"
    RENTED = "rented for another batch, whose tasks go first"
    INSTALLING = "still installing its packages"
    NOT_INSTALLED = "has yet to install its packages"
    FAILED_BEFORE = "failed this task before"
    DOUBTED = "a guest, and guests have failed this task before"
    TOO_SLOW = "too slow for its timeout"
    LEAVING = "will probably leave before it ends"

    def describe(self, needs: Needs, node: Node) -> str:
        return self.value.format(
            needs=needs,
            system=node.spec.system,
            resource=_shortage(needs, node),
            data=" or ".join(sorted(needs.data - node.spec.data)),
            refusal=node.packages.get(needs.environment, UNCHECKED).reason,
        )


# These may pass by themselves while the node stays. The others last.
PASSING = frozenset(
    {
        Misfit.LENDS_FEWER,
        Misfit.RENTED,
        Misfit.INSTALLING,
        Misfit.NOT_INSTALLED,
        Misfit.FAILED_BEFORE,
        Misfit.DOUBTED,
        Misfit.TOO_SLOW,
        Misfit.LEAVING,
    }
)
_NEVER_SET_UP = {"failed": Misfit.CANNOT_INSTALL, "no_python": Misfit.NO_PYTHON, "refused": Misfit.REFUSED}


def _scarce(needs: Needs, node: Node) -> str | None:
    capacity = node.resources.capacity
    return next((name for name, amount in needs.resources if amount > capacity.get(name, 0.0)), None)


def _shortage(needs: Needs, node: Node) -> str:
    name, has = _scarce(needs, node) or "", len(node.spec.gpus)
    if name == gpus.ANY_GPU:
        return f"lends only {counted(has, 'GPU')}" if has else "lends no GPU"
    if gpus.is_gpu(name):
        return "too little GPU memory"
    return f"too little {name}" if name in node.resources.capacity else f"has no resource named {name}"


def why_not(needs: Needs, memory: float, node: Node) -> Misfit | None:
    """A lasting reason is given before any passing one. The node's state plays no part."""
    guest, setup = node.guest, node.packages.get(needs.environment, UNCHECKED).state
    if needs.tier is not None and needs.tier != node.tier:
        return Misfit.TIER
    if node.spec.system not in needs.systems:
        return Misfit.SYSTEM
    if guest and needs.secret:
        return Misfit.SECRET
    if guest and not needs.guests:
        return Misfit.NO_CONSENT
    if guest and guest.is_among(needs.apart_from):
        return Misfit.SAME_OWNER
    if node.name in needs.excluded:
        return Misfit.LACKING
    if needs.disk > node.disk:
        return Misfit.DISK
    if memory > node.memory:
        return Misfit.MEMORY
    if needs.resources and _scarce(needs, node):
        return Misfit.RESOURCE
    if not needs.data <= node.spec.data:
        return Misfit.DATA
    if needs.cores > len(node.slots):
        return Misfit.CORES
    if setup in _NEVER_SET_UP:
        return _NEVER_SET_UP[setup]

    if needs.cores > 1 and needs.cores > len(node.working):
        return Misfit.LENDS_FEWER
    if node.rented_for is not None and needs.payer not in node.rented_for:
        return Misfit.RENTED
    if setup != "ready":
        return Misfit.NOT_INSTALLED if setup == "buildable" else Misfit.INSTALLING
    if node.name in needs.avoided_nodes or (guest and guest.key in needs.avoided_guests):
        return Misfit.FAILED_BEFORE
    if guest and needs.members_only:
        return Misfit.DOUBTED
    if needs.mips > node.mips:
        return Misfit.TOO_SLOW
    if needs.lasting > node.stay * node.mips:
        return Misfit.LEAVING
    return None


def cannot_set_up(environment: Environment | None, node: Node) -> bool:
    return node.packages.get(environment, UNCHECKED).state in _NEVER_SET_UP


def why_never(task: Task, node: Node) -> Misfit | None:
    """Why the node could not run the task even after a rest or an install, as far as is known."""
    why = why_not(task.wants, task.options.memory or 0.0, node)
    return None if why in PASSING else why


def could_run(task: Task, node: Node) -> bool:
    return why_never(task, node) is None


def unrunnable(task: Task, nodes: Iterable[Node]) -> Fault | None:
    """A fault if no node could run the task, and one that otherwise fits has turned out to lack something.

    A task that a guest has answered waits for a node that can check it.
    """
    environment, fault = task.wants.environment, None
    if task.answers or not (environment or task.failures.lacking):
        return None
    for node in nodes:
        why = why_never(task, node)
        if why is None:
            return None
        if why is Misfit.LACKING:
            fault = task.failures.lacking
        elif why is Misfit.CANNOT_INSTALL and environment and not fault:
            what = (
                "its conda environment" if environment.conda else ", ".join(environment.pip) or "its packages"
            )
            cause = node.packages[environment].reason
            message = f"{what} cannot be installed on node {node.name}: {cause}"
            fault = Fault(type="ImportError", message=message, traceback="")
    return fault
