"""A confined volunteer in a bare environment, and a submitter who has packages that it lacks."""

import importlib
import os
import sys
import textwrap

import pytest

from broker.common import sandbox
from harness import pythons
from harness.index import Index, wheel
from harness.pool import Pool
from tests.needs import require


@pytest.fixture(scope="session")
def bare(tmp_path_factory):
    return pythons.bare(tmp_path_factory.mktemp("bare"))


@pytest.fixture(scope="session")
def index(tmp_path_factory):
    with Index(tmp_path_factory.mktemp("index"), login="owner:open-sesame") as served:
        yield served


@pytest.fixture(scope="session")
def lab(tmp_path_factory, bare, index):
    """Its volunteer `desk` is fog, has two slots and 50 MB of disk, and its owner's pip is set to `index`.

    A test that adds a volunteer makes it cloud, and stops it.
    """
    require(None if sandbox.detect() else sandbox.why_unavailable())
    folder = tmp_path_factory.mktemp("lab") / "home/a-scientist/.local/share/fog-broker"
    with Pool(folder, **pythons.only_from(index)).start_broker() as pool:
        del pool.environment["PIP_INDEX_URL"]
        (settings := folder / "pip.conf").write_text(f"[global]\nindex-url = {index.url}\n")
        pool.environment["PIP_CONFIG_FILE"] = str(settings)
        yield pool.join(
            "desk",
            *("--sandbox", "--tier", "fog", "--cores", 2, "--disk", "50MB"),
            python=bare,
            PATH=f"{os.defpath}:{pythons.OTHER_PYTHON.parent}",
        )


@pytest.fixture
def join(lab, bare):
    """Joins a confined cloud volunteer for one test."""
    names = set()

    def add(name, *flags, **options):
        names.add(name)
        options = {"python": bare, "PATH": os.defpath} | options
        lab.join(name, "--sandbox", "--tier", "cloud", *flags, **options)

    yield add
    for name in names:
        lab.stop(name)


class Submitter:
    """This process, with a folder of its own modules and one of packages."""

    def __init__(self, folder, index):
        self.folder, self.packages, self._index = folder, folder / "site-packages", index
        self.packages.mkdir()

    def has(self, name, published=True, **contents):
        """As if from an index."""
        folder = self._index.folder if published else self.folder / "unpublished"
        version = wheel(folder, name, **contents).name.split("-")[1]
        self.install("--no-index", "--find-links", folder, f"{name}=={version}")

    def install(self, *arguments):
        command = ["pip", "install", "--no-cache", "--no-deps", "--python", sys.executable]
        pythons.uv(*command, "--target", self.packages, *arguments)
        importlib.invalidate_caches()

    def function(self, body):
        """One that belongs to no module, since this one's would bring all that the tests import."""
        scope = {"__name__": "job"}
        exec(f"def job(*args):\n{textwrap.indent(textwrap.dedent(body), '    ')}", scope)
        return scope["job"]


@pytest.fixture
def me(tmp_path, index, monkeypatch):
    submitter = Submitter(tmp_path, index)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path, str(submitter.packages)])
    yield submitter
    for name in [name for name in sys.modules if name.startswith("fog_")]:
        del sys.modules[name]
