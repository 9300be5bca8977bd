"""A `command` provider for tests: the worked example, with a record of its calls and faults on request."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[1] / "examples/renting"
_WRAPPER = """#!/bin/sh
export SHOP={folder}
echo "{call} ${{MACHINE_NAME:--}} $(date +%s.%N)" >> "$SHOP/calls"
[ ! -e "$SHOP/before-{call}" ] || . "$SHOP/before-{call}"
{example} || exit
[ ! -e "$SHOP/after-{call}" ] || . "$SHOP/after-{call}"
"""


class Shop:
    """Use it in a `with` block, which ends any machine that is left."""

    def __init__(self, folder, name="shop"):
        self.name, self.folder = name, Path(folder) / name
        self.folder.mkdir(parents=True)
        for call in ("start", "stop", "list"):
            places = {"folder": shlex.quote(str(self.folder)), "example": shlex.quote(str(EXAMPLE / call))}
            (self.folder / call).write_text(_WRAPPER.format(call=call, **places))
            (self.folder / call).chmod(0o755)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in self.machines():
            self.run("stop", name)

    def settings(self, **given):
        """At this price, a second costs 1."""
        return {
            "name": self.name,
            "kind": "command",
            "slots": 1,
            "memory": "1GB",
            "price_per_hour": 3600,
            **{call: [str(self.folder / call)] for call in ("start", "stop", "list")},
            "boot": 20,
            "volunteer": [sys.executable, "-P", "-m", "volunteer"],
            "terms": ["--on-battery"],
            **given,
        }

    def add(self, hook, script):
        """Shell to run at a hook such as before-start or after-stop, until it is removed."""
        (partial := self.folder / "partial").write_text(script)
        partial.rename(self.folder / hook)

    def remove(self, hook):
        (self.folder / hook).unlink()

    def run(self, call, name="", **environment):
        """Behind the broker's back."""
        environment |= {"SHOP": str(self.folder), "MACHINE_NAME": name, "PATH": "/usr/bin:/bin"}
        return subprocess.check_output([EXAMPLE / call], env=environment, text=True, timeout=60)

    def machines(self):
        return self.run("list").split()

    def calls(self, call):
        """The machine's name and the time of each."""
        lines = (self.folder / "calls").read_text().splitlines() if (self.folder / "calls").exists() else []
        return [(name, float(time)) for made, name, time in map(str.split, lines) if made == call]

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()


def configure(pool, *providers, **settings):
    pool.home.mkdir(parents=True, exist_ok=True)
    (pool.home / "settings.yaml").write_text(json.dumps({"providers": list(providers), **settings}))
    return pool
