"""What the launcher and a Ray node's process say to each other: one JSON line each way."""

from msgspec import Struct


class StartNode(Struct):
    """The node is the head if `head_port` is its own first port."""

    first_port: int
    last_port: int
    head_port: int
    labels: dict[str, str]
    folder: str


class NodeStarted(Struct):
    ray_id: str
