"""What a volunteer and the gateway say to each other: JSON lines on one channel of an SSH connection.

    volunteer                                   gateway
    hello (versions, key, name, offer)    →
                                          ←     welcome, or refused
    resting (reason)                      →     while its owner's terms forbid work
    ports                                 →     again if one of them is taken
                                          ←     ports (its block, the head's, and Ray's token)
    started (Ray's node id)               →
    draining (reason), then resting       →     when the terms change
    leaving                               →
    beat                                  ⇄     status (also the gateway's heartbeat)

A connection carries at most one Ray node. For a new one the volunteer connects again.
"""

import importlib.metadata
import json
import os
import re
import socket
import sys
from pathlib import Path
from typing import Any

VERSION = 1
SUBSYSTEM = "fog-broker"
USER = "volunteer"
CIPHERS = ["aes128-gcm@openssh.com", "chacha20-poly1305@openssh.com"]
LOOPBACK = "127.0.0.1"
PRICES = ("cpu_price", "memory_price", "bandwidth_price")
NAME_RULE = "use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit"


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W_][\w.-]{0,63}", text) is not None


def line(kind: str, **fields: Any) -> bytes:
    return json.dumps({"kind": kind, **fields}).encode() + b"\n"


def versions() -> dict[str, Any]:
    """What must be equal on every member of a cluster. Patch releases of Python may differ."""
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"protocol": VERSION, "python": python, "ray": importlib.metadata.version("ray")}


def loopback_identity() -> str:
    """Equal for two processes that share a loopback interface, and so need no ports forwarded."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/net')}"
    except OSError:
        import psutil

        return f"{socket.gethostname()} {psutil.boot_time():.0f}"
