import io
import sys
import zipfile
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from broker import Client
from broker.client.code.local_modules import is_installed
from broker.client.code.needs import Needs
from broker.client.code.packages import installed_packages, needed_for, site_folders
from broker.client.code.shipping import CodeShipper
from broker.common.errors import InputError
from broker.common.messages.manifest import MANIFEST
from harness.index import wheel


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(tmp_path / "site-packages")])

    def unpack(name, *requires):
        with zipfile.ZipFile(wheel(tmp_path, name, requires=requires)) as archive:
            archive.extractall(sys.path[0])

    return unpack


def pins(module, listed=(), **platform):
    wanted = map(Requirement, needed_for(frozenset({module}), listed, site_folders()).pins)
    return {f"{one.name}{one.specifier}" for one in wanted if not one.marker or one.marker.evaluate(platform)}


def test_markers_of_the_platform_are_left_to_the_node(install):
    install("top", "middle[fast]", "old; python_version < '3'", "mac>=2; sys_platform == 'darwin'")
    install("middle", "windows; sys_platform == 'win32' and extra == 'fast'", "slow; extra == 'slow'")
    install("windows", "arm; platform_machine == 'arm64'", "top")
    for name in ("old", "slow", "arm"):
        install(name)
    everywhere = {"top==1.0", "middle==1.0"}
    assert pins("top", sys_platform="linux", platform_machine="arm64") == everywhere
    assert pins("top", sys_platform="darwin") == everywhere | {"mac>=2"}
    assert pins("top", sys_platform="win32", platform_machine="arm64") == everywhere | {
        "windows==1.0",
        "arm==1.0",
    }


def test_an_optional_dependency_waits_until_a_task_looks_for_it(install, monkeypatch):
    install("frames", "arrows; extra == 'parquet'")
    install("arrows")
    monkeypatch.setitem(sys.modules, "arrows", sys)
    assert pins("frames") == {"frames==1.0"}
    assert installed_packages(site_folders())["arrows"].modules == ["arrows"]


def test_a_package_that_was_installed_over_an_imported_one_draws_a_warning(install, monkeypatch):
    for name, imported in (("same", "1.0.0+cpu"), ("upgraded", "0.9")):
        install(name)
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(__version__=imported))
    assert pins("same") == {"same==1.0"}
    with pytest.warns(RuntimeWarning, match="imported upgraded 0.9, but 1.0 has been installed since"):
        assert pins("upgraded") == {"upgraded==1.0"}


def test_a_listed_requirement_takes_the_place_of_this_machines_version(install):
    install("top", "Below_It")
    install("below-it")
    assert pins("top", ("below.it>=2",)) == {"top==1.0"}


def test_a_list_of_packages_is_pointed_to_pip():
    with pytest.raises(InputError, match=r"'auto', 'exact', 'all' or 'none'.*pip=\[...\]"):
        Client(packages=["pandas"])


@pytest.mark.parametrize("packages", ["auto", "none"])
def test_what_pip_has_put_in_a_target_folder_is_a_package_and_what_lies_beside_it_is_not(
    tmp_path, monkeypatch, packages
):
    monkeypatch.setattr(sys, "path", [str(target := tmp_path / "project")])
    for name, requires in (("pure", ["compiled"]), ("compiled", [])):
        with zipfile.ZipFile(wheel(tmp_path, name, requires=requires)) as archive:
            archive.extractall(target)
    with (target / "compiled-1.0.dist-info/RECORD").open("a") as record:
        record.write("\ncompiled/fast.so,,1\n")
    (target / "mine.py").write_text("import pure\n")
    [module] = (path for path in target.glob("pure*") if path.suffix != ".dist-info")
    assert is_installed(module) and not is_installed(target / "mine.py")
    [code], fields = Needs(CodeShipper(), [], [], packages).of({"mine"}, None)
    sent = {name.partition("/")[0] for name in zipfile.ZipFile(io.BytesIO(code.data)).namelist()}
    assert sent - {MANIFEST} == {"mine.py", module.name, "pure-1.0.dist-info"}
    assert fields["environment"]["packages"] == ["compiled==1.0"] * (packages == "auto")
