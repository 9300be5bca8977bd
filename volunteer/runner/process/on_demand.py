"""Has the agent install one of the submitter's packages when a task first looks for it.

It works in the runner and in any Python that a task starts, so it imports nothing of ours. The agent keeps a
folder, the catalogue, which is on their paths and holds:

    lacking     a line for each package that the node lacks: its name, and its modules
    supplied    a line for each that has been asked for: its name, and its folder if it could be installed
    wants       the path of the pipe on which to ask, with the package's name

It also holds the metadata of the plugins among them, so that a search of entry points finds those.
"""

import os
import site
import sys
import time
from importlib.machinery import PathFinder

POLL = 0.005  # seconds


def add_packages(folder: str, position: int) -> None:
    """Put a folder of installed packages on the path, with whatever its `.pth` files add."""
    before = list(sys.path)
    site.addsitedir(folder)
    added = [path for path in sys.path if path not in before]
    sys.path[:] = before[:position] + added + before[position:]


class OnDemand:
    """A finder that finds nothing, but returns only once the others can."""

    def __init__(self, catalogue: str) -> None:
        self._catalogue = catalogue
        self.asked: dict[str, str] = {}  # the package for each module
        self._providers: dict[str, list[str]] = {}
        self._lacking = {name: modules.split() for name, modules in self._read("lacking").items()}
        for name, modules in self._lacking.items():
            for module in modules:
                self._providers.setdefault(module, []).append(name)
        self._take_supplied()
        sys.meta_path.insert(0, self)

    def _read(self, name: str) -> dict[str, str]:
        with open(f"{self._catalogue}/{name}", encoding="utf-8", errors="surrogateescape") as file:
            return dict(line.partition(" ")[::2] for line in file.read().split("\n")[:-1])

    def _take_supplied(self) -> None:
        for name, folder in self._read("supplied").items():
            self._lacking.pop(name, None)
            if folder and folder not in sys.path:
                add_packages(folder, sys.path.index(self._catalogue) if self._catalogue in sys.path else 0)

    def _ask(self, name: str) -> None:
        if name in self._lacking:
            with open(f"{self._catalogue}/wants", "rb") as file:
                pipe = os.open(os.fsdecode(file.read()), os.O_WRONLY | os.O_APPEND)
            os.write(pipe, f"{name}\n".encode())
            os.close(pipe)
        while name in self._lacking:
            time.sleep(POLL)
            self._take_supplied()

    def find_spec(self, module: str, path: object = None, target: object = None) -> None:
        for name in self._providers.pop(module, ()):
            self.asked[module] = name
            self._ask(name)

    def find_distributions(self, context: object = None) -> list[object]:
        """`importlib.metadata` calls this, as for a package's version."""
        self._ask((getattr(context, "name", None) or "").lower().replace("_", "-").replace(".", "-"))
        return []

    def invalidate_caches(self) -> None:
        pass


def start_in_child(catalogue: str) -> None:
    """For the catalogue's `sitecustomize`, which stands in front of any other."""
    OnDemand(catalogue)
    spec = PathFinder.find_spec("sitecustomize", [path for path in sys.path if path != catalogue])
    if spec and spec.loader and spec.origin:
        exec(spec.loader.get_code(spec.name), {"__name__": spec.name, "__file__": spec.origin})  # type: ignore[attr-defined]
