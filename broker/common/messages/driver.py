"""What the broker and the Ray driver say to each other.

The broker sends `Start` once, and then a `ToNode` for each order. The driver sends `Alive` as its heartbeat,
and a `FromNode` for each report. A node is named by a key that the broker chooses when it attaches it.

A guest's driver, or a lent cluster's, is at the far end of an SSH connection. The same messages cross that.
Such a driver shares no disk with the broker, so it asks for blobs, and sends them, in pieces.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from broker.common.messages.jobs import (
    Amount,
    Checkpoint,
    Count,
    Digest,
    Environment,
    Job,
    NodeConfig,
    Outcome,
    Positive,
    Prepared,
    Update,
)

LARGEST_RELAYED_PIECE = 256_000  # bytes


class _Message(Struct, tag=True, array_like=True):
    pass


class Start(_Message):
    """Which cluster to drive."""

    init: dict[str, str]  # arguments for `ray.init`
    attached: bool  # someone else runs the cluster, so its nodes are to be listed
    incoming: str | None  # the folder for large results; None if the broker is on another machine
    node_timeout: float


class Attach(_Message):
    """Start an agent on a Ray node, and measure it."""

    ray_id: str
    machine: str  # nodes of one machine take turns to run their benchmarks
    config: NodeConfig


class Detach(_Message):
    """End the node's agent, and all that it is running."""


class BlobSource(_Message):
    """A blob to send to a node: its bytes if it is small, or its path if the driver can read that."""

    digest: Digest
    size: int  # bytes
    data: bytes | None = None
    path: str | None = None


class Run(_Message):
    """Run jobs on a slot. The fields are those of `broker.core.commands.Dispatch`."""

    slot: int
    jobs: list[Job]
    start_timeout: float | None
    hold: float
    send: list[BlobSource]
    before: int | None = None


class Cancel(_Message):
    """Stop these jobs, whether or not they have started."""

    jobs: list[int]


class Resume(_Message):
    """Put a suspended job first on its slot again."""

    job: int


class Install(_Message):
    """Say whether the node has an environment, and with `build`, make it if not."""

    environment: Environment
    build: bool


class Lend(_Message):
    """Only the first `slots` may work. The others' jobs are frozen, and handed back after `hold` seconds."""

    slots: int
    hold: float


class SaveCheckpoints(_Message):
    """The node is about to stop, so every running job's checkpoint is due."""


class Measure(_Message):
    """The node's speed is in doubt, so its benchmark should run again."""


class Transferring(_Message):
    """The gateway sees data moving, so the node's heartbeat may only be waiting behind it."""


class Echo(_Message):
    """Times the link to a driver that is far away. The nonce comes last, so the answer cannot come early."""

    padding: bytes
    nonce: Count


class Piece(_Message):
    """The answer to `ReadPiece`, or with no data, to `WritePiece`."""

    request: Count
    data: bytes


Order = (
    Echo
    | Piece
    | Attach
    | Detach
    | Run
    | Cancel
    | Resume
    | Install
    | Lend
    | SaveCheckpoints
    | Measure
    | Transferring
)


class ToNode(_Message):
    """An order for the node that was attached with this key."""

    key: int
    order: Order


class Ready(_Message):
    """The node's slots are warm, and these are its first measurements."""

    mips: Positive
    memory: Amount
    round_trip: Amount
    bandwidth: Positive


class Measured(_Message):
    """New measurements of a node."""

    mips: Positive | None = None
    memory: Amount | None = None
    round_trip: Amount | None = None
    bandwidth: Positive | None = None


class Ended(_Message):
    """Jobs have ended, in this order."""

    outcomes: list[Outcome]


class Installed(_Message):
    """The answer to `Install`."""

    environment: Environment
    prepared: Prepared


class Updated(_Message):
    """What running jobs have printed and how far they are, and the blobs that the node has dropped."""

    updates: list[Update]
    evicted: list[Digest]


class Checkpointed(_Message):
    """Its blobs have been fetched whole."""

    checkpoint: Checkpoint


class Failed(_Message):
    """The node cannot be used any more."""

    reason: str


class Echoed(_Message):
    nonce: Count


class ReadPiece(_Message):
    """Asks for a part of a blob that a `Run` has named."""

    request: Count
    digest: Digest
    offset: Count
    length: Annotated[int, Meta(ge=1, le=LARGEST_RELAYED_PIECE)]


class WritePiece(_Message):
    """A part of a blob of a job's result or checkpoint."""

    request: Count
    kind: Literal["result", "checkpoint"]
    job: Count
    digest: Digest
    offset: Count
    data: bytes


Report = (
    Echoed | ReadPiece | WritePiece | Ready | Measured | Ended | Updated | Checkpointed | Installed | Failed
)


class FromNode(_Message):
    """A report on the node that was attached with this key."""

    key: Count
    report: Report


class ListedNode(_Message):
    """A node of a Ray cluster that someone else runs."""

    ray_id: str
    host: str
    labels: dict[str, str]
    cores: Amount
    memory: Amount


class Alive(_Message):
    """The driver's heartbeat. It lists the nodes only of a cluster that someone else runs."""

    nodes: list[ListedNode]
