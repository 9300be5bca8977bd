"""The bodies of requests."""

import os
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from broker.common.system import SystemName
from broker.model.options import LONGEST_VARIABLES
from broker.model.replies import LONGEST_CALL

Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", description="SHA-256 of an uploaded blob")]
Label = Annotated[str, Field(min_length=1, max_length=200)]
Requirement = Annotated[str, Field(pattern=r"^[^\s\-][^\r\n\x00]*$", max_length=1000)]
Reference = Annotated[
    str,
    Field(
        pattern=r"^(b[0-9]{1,15}\.|@[\w.:-]{1,100}\.)?[0-9]{1,15}$",
        description="A position in this batch (3), an id (b12.3), or a batch's key and a position (@KEY.3)",
    ),
]
Key = Annotated[str, Field(pattern=r"^[\w.:-]{1,100}$", description="The same key twice makes one batch")]
Index = Annotated[int, Field(ge=0)]
TaskOptions = Annotated[
    dict[str, Any],
    Field(description="deadline, qos, penalty, work, memory, timeout, retries, on_late, tier, …"),
]
SecretValues = Annotated[
    dict[Label, Annotated[str, Field(pattern=r"^[^\x00]*$", max_length=LONGEST_VARIABLES)]],
    Field(max_length=64, description="The values of the variables that the tasks name under `secrets`"),
]


class Body(BaseModel):
    """A request's body, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, val_json_bytes="base64")


class Runtime(Body):
    """The interpreter and the packages that tasks were written for."""

    python: Annotated[str, Field(pattern=r"^3\.[0-9]{1,2}$")] = Field(
        description="Its minor version, such as 3.12"
    )
    packages: Annotated[list[Requirement], Field(max_length=2000)] = Field(
        default=[], description="Such as six==1.16.0"
    )
    exact: bool = Field(default=False, description="Whether a node without those versions is ruled out")


class BatchHeader(Body):
    """The first line of a batch."""

    key: Key
    size: Annotated[int, Field(ge=0, description="How many lines of tasks follow")]
    channel: Label | None = Field(default=None, description="Its results also appear at /v1/results?channel=")
    intermediate: Annotated[int, Field(ge=0, le=10**15)] = Field(
        default=0, description="The channel gets no values of this many of its first tasks, only their states"
    )
    name: Label | None = None
    budget: Annotated[float, Field(ge=0)] | None = None
    max_rent: Annotated[float, Field(ge=0, description="The most that it may spend on rented machines")] = 0.0
    finish_by: Annotated[float, Field(gt=0)] | None = Field(
        default=None, description="Seconds from its receipt, for the whole batch"
    )
    pip: Annotated[list[Requirement], Field(max_length=200)] = []
    code: Digest | None = Field(default=None, description="A zip of modules to put on the tasks' path")
    guest_code: Digest | None = Field(default=None, description="What guests get instead, if it is less")
    environment: Runtime | None = Field(default=None, description="The broker's Python, if left out")
    system: SystemName = Field(default="linux", description="The submitter's, on which its tasks may run too")
    own_folder: bool = Field(
        default=False, description="Its tasks deal in files, and so never share a folder"
    )
    secrets: SecretValues = Field(default={}, repr=False)
    parent_seed: Annotated[int, Field(ge=0, lt=2**63)] | None = Field(
        default=None, description="The seed of the task that submits it, if one does"
    )


class FunctionSpec(Body):
    """A function, given once in a batch and then named by its number."""

    name: Label
    key: Label = Field(description="Tasks with the same key share an estimate of their size")
    pickle: bytes | None = Field(default=None, description="Base64; for a large one, give digest instead")
    digest: Digest | None = None


class TaskLine(Body):
    """Each further line of a batch."""

    function: Index | FunctionSpec = Field(
        description="A new function, or the number of an earlier one, from 0"
    )
    call: bytes = Field(description="Base64 of the pickled (args, kwargs)")
    text: Annotated[str, Field(max_length=LONGEST_CALL)] | None = Field(
        default=None, description="The call for people to read, such as fit(C=0.1)"
    )
    options: TaskOptions | None = None
    key: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")] | None = Field(
        default=None, description="With the option cache: a digest of all that its result depends on"
    )
    features: Annotated[dict[Label, Annotated[float, Field(gt=0)]], Field(max_length=8)] | None = Field(
        default=None, description="Sizes of its input, from which its run time is learnt"
    )
    blobs: list[Digest] | None = Field(
        default=None, description="The large arguments that its call refers to"
    )
    inputs: list[Reference] | None = Field(default=None, description="Tasks whose results its call refers to")
    after: list[Reference] | None = Field(default=None, description="Other tasks that must succeed first")


class Retry(Body):
    """What is left out stays as it was, but for `max_rent`. Deadlines count from the retry's receipt."""

    key: Key = Field(default_factory=lambda: os.urandom(12).hex())
    options: TaskOptions = {}
    from_start: bool | None = Field(default=None, description="Whether to discard the checkpoints")
    budget: Annotated[float, Field(ge=0)] | None = None
    max_rent: Annotated[float, Field(ge=0, description="The most that it may spend on rented machines")] = 0.0
    finish_by: Annotated[float, Field(gt=0)] | None = None
    secrets: SecretValues = Field(default={}, repr=False)


class Digests(Body):
    digests: Annotated[list[Digest], Field(max_length=10_000)]


class Warnings(Body):
    warnings: Annotated[list[Annotated[str, Field(max_length=2000)]], Field(max_length=100)]


class Cancellation(Body):
    tasks: list[Index] | None = Field(default=None, description="Positions in the batch; all if left out")
    running: bool = Field(default=True, description="Stop those that are running too")


class Invitation(Body):
    role: Literal["volunteer", "submitter"] = "volunteer"
    guest: bool = Field(default=False, description="For volunteers whose results are checked")
    joins_per_hour: Annotated[int, Field(ge=1, le=1_000_000)] | None = Field(
        default=None, description="Of guests"
    )
    name: str | None = Field(default=None, description="A submitter's")
    tier: Literal["fog", "cloud"] | None = None
    uses: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    expires: Annotated[float, Field(gt=0)] | None = Field(default=None, description="Seconds from now")
    share: Annotated[float, Field(ge=1e-3, le=1e6)] | None = Field(
        default=None, description="A submitter's weight"
    )
    max_tasks: Annotated[int, Field(ge=1, le=10**15)] | None = Field(
        default=None, description="Unfinished at once"
    )
    max_spend: Annotated[float, Field(ge=0)] | None = Field(default=None, description="In all")
    max_rent: Annotated[float, Field(ge=0)] | None = Field(default=None, description="In all; 0 if left out")
    caps: dict[
        Literal["cpu_price", "memory_price", "bandwidth_price", "gpu_price"], Annotated[float, Field(ge=0)]
    ] = {}


def first_problem(errors: Any) -> str:
    """Pydantic's first complaint as one line. It never repeats the input, which may be huge or secret."""
    problem = errors[0]
    where = ".".join(str(part)[:50] for part in problem["loc"] if part != "body")
    return f"{where}: {problem['msg']}" if where else str(problem["msg"])
