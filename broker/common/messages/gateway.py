"""What a volunteer and the gateway say to each other: JSON lines on one channel of an SSH connection.

    volunteer                                   gateway
    Hello                                 →
                                          ←     Welcome, or Refused
    Paused                                →     while its owner's terms forbid work
    AskPorts                              →     again if one of them is taken
                                          ←     Ports
    Started                               →
    Draining, Lending, then Paused        →     when the terms forbid work: its grace, its hold, and the end
    Leaving                               →
    Heartbeat                             ⇄     Status
                                          ←     Ran
                                          ←     Goodbye

A guest, a volunteer that lends a cluster, and a member whose `Versions` or system are not the broker's have
a driver of their own. Each asks for no ports, and before `Started` opens a channel for `messages.driver`.

A connection carries at most one Ray node. For a new one the volunteer connects again, while its tasks go on.

So that any release can be upgraded to any other, `AnyHello`, `Refused` and `RELEASE_SUBSYSTEM` never change.
On that subsystem the gateway sends the file name of its wheel on one line, then the wheel, and exits with 0.
"""

import functools
import importlib.metadata
import os
import socket
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from broker.common.messages.attempts import MOST_OFFERED, Amount, Gpu, Installs, Positive
from broker.common.system import SystemName
from broker.common.text.units import MOST_WATTS

VERSION = 4  # rises with any change to these messages, or to those of the agent
OLDEST = 4  # that the gateway still serves; it must be at most the previous release's
SUBSYSTEM = "fog-broker"
RELEASE_SUBSYSTEM = "fog-broker-release"
DRIVER_SUBSYSTEM = "fog-broker-driver"
USER = "volunteer"
CIPHERS = ["aes128-gcm@openssh.com", "chacha20-poly1305@openssh.com"]
LOOPBACK = "127.0.0.1"
PRICES = ("cpu_price", "memory_price", "bandwidth_price", "gpu_price")

Text = Annotated[str, Meta(max_length=200)]
Name = Annotated[str, Meta(pattern=r"\A[^\W_][\w.-]{0,63}\Z")]
Port = Annotated[int, Meta(ge=1, le=65535)]


class _Message(Struct, tag_field="kind", tag=str.lower):
    pass


class Versions(Struct):
    """What must be equal on every node of one Ray cluster. Patch releases of Python may differ."""

    protocol: int
    python: Text
    ray: Text


class AnyHello(Struct):
    """The part of `Hello` that is the same in every release."""

    versions: Versions
    release: Text = ""  # empty before 0.3
    system: Text = ""


class Hello(_Message):
    """Who the volunteer is, and what it offers."""

    versions: Versions
    key: Text  # its fingerprint
    name: Text
    insists_on_name: bool
    tier: Literal["fog", "cloud"] | None
    prices: dict[str, Amount]
    slots: Annotated[int, Meta(ge=1, le=1024)]
    share: Annotated[float, Meta(gt=0, le=1)]
    memory: Positive
    disk: Positive
    sandbox: Annotated[str, Meta(pattern=r"\A(bubblewrap|landlock)\Z")] | None
    install: Installs
    network: bool
    loopback: Text
    guest: bool = False  # it will not join the broker's Ray cluster, whatever the broker takes it for
    cluster: bool = False  # it lends the nodes that its driver lists, and no slots of its own
    watts: Annotated[float, Meta(ge=0, le=MOST_WATTS)] | None = None  # that one busy core adds
    holds: bool = False  # whether it may have attempts from an earlier connection
    gateway: Text = ""  # the address that it connected to, which is not the gateway's own behind a proxy
    release: Text = ""
    system: Text = ""
    system_name: SystemName = "linux"
    gpus: Annotated[list[Gpu], Meta(max_length=MOST_OFFERED)] = []
    data: Annotated[list[Name], Meta(max_length=MOST_OFFERED)] = []
    writable: Annotated[list[Name], Meta(max_length=MOST_OFFERED)] = []  # of those
    programs: Annotated[list[Text], Meta(max_length=MOST_OFFERED)] = []  # the ends of their folders' paths
    resources: Annotated[dict[Name, Positive], Meta(max_length=MOST_OFFERED)] = {}


class AskPorts(_Message):
    """The volunteer may work, and needs a block of ports for its Ray node."""


class Started(_Message):
    """Its Ray node is up."""

    ray_id: Text
    hours_left: Amount | None = None  # seconds until its owner's hours end


class Lending(_Message):
    """It lends only this many slots for now. The tasks on the others are frozen, and held for so long."""

    slots: Annotated[int, Meta(ge=0, le=1024)]
    reason: Text | None  # None once it lends them all again
    hold: Amount
    hours_left: Amount | None = None


class Draining(_Message):
    """It takes no more work, and its running tasks have their grace period."""

    reason: Text


class Paused(_Message):
    """It runs nothing, and stays connected."""

    reason: Text


class Leaving(_Message):
    """It is about to disconnect, and should not be counted as lost."""


class Heartbeat(_Message):
    pass


FromVolunteer = AskPorts | Started | Lending | Draining | Paused | Leaving | Heartbeat


class Welcome(_Message):
    """The name, tier and prices under which the volunteer has joined."""

    name: str
    tier: str
    prices: dict[str, float]
    timeout: Positive
    guest: bool
    lease: Amount  # seconds for which its tasks go on without the broker
    payload: Amount  # these two are the broker's limits
    output: Amount
    own_driver: bool  # whether it is to run a Ray cluster of its own
    release: str  # the broker's
    url: str | None  # as in a ticket


class Refused(_Message):
    """Trying again in the same way will not help."""

    message: str
    code: str | None = None  # a `Refusal.code`
    release: str = ""  # the broker's


class Ports(_Message):
    """The first port of the volunteer's block and of the head's, and Ray's token."""

    own: Port
    head: Port
    token: str
    forward: bool  # false if the two share a loopback interface


class RunningTask(Struct):
    id: str | None
    function: str | None
    elapsed: float
    progress: float | None = None
    suspended: bool = False
    attempt: int | None = None


class Status(_Message):
    """The broker's record of the volunteer, as in `broker nodes --json`. It is the gateway's heartbeat."""

    name: str
    tier: str
    state: str
    reason: str | None
    slots: int
    mips: float | None
    memory: float | None
    round_trip: float | None
    bandwidth: float | None
    cpu_price: float
    memory_price: float
    bandwidth_price: float
    cpu_share: float
    sandbox: str | None
    running: list[RunningTask]
    tasks: int
    run_time: float
    earned: float
    energy: float = 0.0  # kWh
    watts: float | None = None
    watts_estimated: bool | None = None
    ends_in: float | None = None  # seconds, if it is rented. It then ends itself, as it does after its lease


class Contribution(Struct):
    """A volunteer's runs of one submitter's function."""

    function: str
    submitter: str
    tasks: int
    run_time: float
    earned: float


class Ran(_Message):
    """What the volunteer has been credited with since it was last told."""

    contributions: list[Contribution]


class Goodbye(_Message):
    """The gateway is closing the connection. The volunteer may connect again."""

    message: str


FromGateway = Welcome | Refused | Ports | Status | Ran | Goodbye
OTHER_RELEASE = "other_release"  # the code of a refusal that an upgrade ends
KEY_ENROLLED = "key_enrolled"  # the code of a refusal to enrol a key that has been revoked


@functools.cache
def versions() -> Versions:
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return Versions(VERSION, python, importlib.metadata.version("ray"))


def address_of(connection: Any, end: Literal["peername", "sockname"]) -> str:
    host, port, *_ = connection.get_extra_info(end) or ("", 0)
    return f"{host.removeprefix('::ffff:')} {port}"


def loopback_identity() -> str:
    """Equal for two processes that share a loopback interface, and so need no ports forwarded."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/net')}"
    except OSError:
        import psutil

        return f"{socket.gethostname()} {psutil.boot_time():.0f}"
