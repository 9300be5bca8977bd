import importlib
import json
import os
import sys
from importlib import metadata

import pytest

from broker import Task
from harness.index import Index, project, sdist, wheel
from harness.pool import wait_for
from volunteer.runner.disk import folder_size

WAIT = 120


def run(lab, function, *args, tier="fog", **options):
    """Returns the result, and the report."""
    batch = lab.client(**options).submit_batch([Task(function, args, tier=tier)])
    return batch.results(WAIT)[0], batch.report()


def version_of(me, module):
    return me.function(f"import {module}; return {module}.VERSION")


def test_what_a_task_and_its_modules_and_arguments_need_is_installed_and_no_more(lab, me, index):
    me.has("fog-inner", requires=["fog-below>=1", "fog-windows; sys_platform == 'win32'"])
    me.has("fog-below", version="1.5")
    wheel(index.folder, "fog-below", "2.0")
    me.has("fog-of-module")
    me.has("fog-of-argument", files={"fog_shapes/__init__.py": "class Square:\n    sides = 4"})
    for name in ("fog-windows", "fog-unused"):
        me.has(name)
    (me.folder / "fog_mine.py").write_text("def ask():\n    import fog_of_module\n    return 'asked'")
    job = me.function("""
        import fog_inner, fog_mine
        from importlib.metadata import distributions
        found = {one.name: one.version for one in distributions() if one.name.startswith("fog-")}
        return fog_mine.ask(), args[0].sides, found
    """)
    (asked, sides, found), report = run(lab, job, importlib.import_module("fog_shapes").Square())
    assert (asked, sides, found.pop("fog-below")) == ("asked", 4, "1.5")
    assert set(found) == {"fog-broker", "fog-inner", "fog-of-module", "fog-of-argument"}
    assert report.tasks[0]["differences"] == []


def test_a_task_gets_the_packages_that_another_tasks_result_needs(lab, me):
    me.has("fog-made", files={"fog_made.py": "class Thing:\n    size = 3"})
    client = lab.client()
    made = client.submit(me.function("import fog_made; return fog_made.Thing()"))
    assert client.submit(getattr, made, "size").result(WAIT) == 3


def test_editable_and_local_packages_travel_as_code_and_their_dependencies_are_installed(lab, me, index):
    source = me.folder / "project/src"
    (source / "fog_edited").mkdir(parents=True)
    code = "from importlib.metadata import version\nVERSION = version('fog-project')\nSTATE = {!r}"
    (source / "fog_edited/__init__.py").write_text(code.format("old"))
    contents = {"files": {"fog_project.pth": str(source)}, "requires": ["fog-declared"]}
    me.install("--editable", project(source.parent, "fog-project", **contents))
    sys.path.append(str(source))
    files = {"fog_local.py": "from fog_edited import *"}
    me.install(wheel(me.folder / "dist", "fog-local", requires=["fog-project"], files=files))
    me.has("fog-declared")
    job = me.function("""
        import fog_local
        from importlib.metadata import version
        return fog_local.VERSION, fog_local.STATE, version("fog-declared")
    """)
    assert run(lab, job, packages="exact")[0] == ("1.0", "old", "1.0")
    (source / "fog_edited/__init__.py").write_text(code.format("new"))
    assert run(lab, job, packages="exact")[0] == ("1.0", "new", "1.0")
    assert index.asked_for("fog-local") == index.asked_for("fog-project") == 0


def test_a_node_uses_its_own_copy_only_if_the_version_is_the_submitters(lab, me, index, bare):
    job = me.function("import idna; return idna.__file__, idna.__version__")
    path, version = run(lab, job, packages="exact")[0]
    assert path.startswith(str(bare.parents[1]))
    assert (version, index.asked_for("idna")) == (metadata.version("idna"), 0)
    me.has("idna", version="0.1", files={"idna/__init__.py": "__version__ = '0.1'"})
    sys.path.insert(0, str(me.packages))
    assert run(lab, job)[0][1] == "0.1"


def test_an_environment_is_built_once_and_a_task_cannot_change_it(lab, me, index):
    me.has("fog-kept")
    job = me.function("""
        import os, fog_kept
        folder, refused = os.path.dirname(fog_kept.__file__), 0
        for change in (
            lambda: open(fog_kept.__file__, "w"),
            lambda: open(f"{folder}/new.py", "w"),
            lambda: os.remove(fog_kept.__file__),
            lambda: os.rename(folder, f"{folder}-moved"),
        ):
            try:
                change()
            except PermissionError:
                refused += 1
        return refused, fog_kept.VERSION
    """)
    batches = [lab.client().submit_batch([Task(job) for _ in range(3)]) for _ in range(2)]
    assert {result for batch in batches for result in batch.results(WAIT)} == {(4, "1.0")}
    assert run(lab, job, packages="exact")[0] == (4, "1.0")
    assert index.asked_for("fog-kept") == 1


def test_an_install_shows_in_status_holds_up_no_slot_and_is_not_the_tasks_time(lab, me, index):
    me.has("fog-slow")
    index.open.clear()
    try:
        batch = lab.client().submit_batch([Task(version_of(me, "fog_slow"))])
        wait_for(lambda: index.asked_for("fog-slow"))
        assert "Installing its packages on desk" in lab.run("broker", "status", batch.id).stdout
        assert f"{batch.id} on desk" in lab.run("broker", "status").stdout
        assert lab.client().options(cores=2).submit(abs, -1).result(WAIT) == 1
        status = lab.api("GET", f"/v1/batches/{batch.id}").json()
        assert (status["waiting"], status["total_cost"]) == (1, 0)
    finally:
        index.open.set()
    assert batch.results(WAIT) == ["1.0"]
    (task,) = batch.report().tasks
    assert task["start"] >= status["installs"][0]["elapsed"]
    assert task["run_time"] <= task["response_time"] - status["installs"][0]["elapsed"]


def test_environments_make_way_for_each_other_within_the_owners_disk(lab, me, index):
    for name, size in (("a", 25), ("b", 25), ("c", 45)):
        files = {f"fog_big_{name}.py": "VERSION = 'big'", f"fog_big_{name}.bin": os.urandom(size * 10**6)}
        me.has(f"fog-big-{name}", files=files)
    installed = lab.folder / "volunteers/desk/work/packages"
    for name in "aba":
        assert run(lab, version_of(me, f"fog_big_{name}"))[0] == "big"
        assert 25 < folder_size(installed) < 40
    with pytest.raises(ModuleNotFoundError, match=r"fog-big-c 1.0 is missing.*40 MB of disk.*desk"):
        run(lab, version_of(me, "fog_big_c"))
    assert folder_size(installed) < 40


def test_a_package_that_cannot_be_had_is_named_with_the_node_and_the_reason(lab, me):
    me.has("fog-private", published=False)
    job = version_of(me, "fog_private")
    with pytest.raises(ModuleNotFoundError, match=r"fog-private 1.0 is missing.*not found.*on node desk"):
        run(lab, job)
    with pytest.raises(ImportError, match=r"on node desk: fog-private==1.0.*not found"):
        run(lab, job, packages="exact")
    with pytest.raises(ImportError, match=r"fog-private cannot be installed on node desk.*not found"):
        run(lab, abs, 1, pip=["fog-private"])
    me.has("fog-private")
    assert run(lab, job, packages="exact")[0] == "1.0"


def test_a_version_that_cannot_be_had_spoils_no_others_and_is_reported(lab, me, index):
    others = [f"fog-many-{number}" for number in range(14)]
    for name in others:
        wheel(index.folder, name)
    me.install("--no-index", "--find-links", index.folder, *others)
    me.has("idna", published=False, version="0.2", requires=[*others, "fog-built"])
    me.has("fog-built", published=False, version="1.0+cpu")
    wheel(index.folder, "fog-built")
    sys.path.insert(0, str(me.packages))
    job = me.function("import idna, fog_many_13, fog_built; return idna.__version__, fog_built.VERSION")
    (theirs, built), report = run(lab, job)
    assert built == "1.0"
    assert report.tasks[0]["differences"] == ["fog-built is 1.0, not 1.0+cpu", f"idna is {theirs}, not 0.2"]
    assert f"idna is {theirs}, not 0.2." in str(report)
    assert "On desk, fog-built is 1.0" in lab.run("broker", "report", report.to_dict()["batch"]).stdout


def test_pip_adds_to_the_submitters_packages_and_wins_over_them(lab, me, index):
    wheel(index.folder, "fog-listed", requires=["fog-common>=2"])
    wheel(index.folder, "fog-common", "2.0")
    me.has("fog-common")
    me.has("fog-beside")
    job = me.function("import fog_listed, fog_common, fog_beside; return fog_common.VERSION")
    version, report = run(lab, job, pip=["fog-listed"])
    assert (version, report.tasks[0]["differences"]) == ("2.0", ["fog-common is 2.0, not 1.0"])
    with pytest.raises(ModuleNotFoundError, match="fog_beside"):
        run(lab, job, pip=["fog-listed"], packages="none")


def test_a_batch_file_names_its_packages(lab, index, tmp_path):
    wheel(index.folder, "fog-filed")
    (tmp_path / "asking.py").write_text("def ask():\n    import fog_filed")
    (tmp_path / "batch.yaml").write_text("function: asking:ask\npip: [fog-filed]\ntasks: [{args: []}]")
    assert lab.json("broker", "submit", tmp_path / "batch.yaml")["tasks"][0]["state"] == "succeeded"


# Where the index's password shows, among a process's variables and the files of its node.
LOOK = """
import glob, os, sys
places = [*glob.glob("/proc/[0-9]*/environ"), *glob.glob("/proc/[0-9]*/cmdline"), *{files!r}]
places += glob.glob("/tmp/**/logs/*", recursive=True)
seen = [name for name, value in os.environ.items() if "open-" + "sesame" in value]
for place in places:
    try:
        with open(place, "rb") as file:
            seen += [place] * ("-".join(["open", "sesame"]).encode() in file.read())
    except OSError:
        pass
"""


def test_the_owners_credentials_reach_neither_tasks_nor_errors(lab, me):
    me.has("fog-secret")
    look = LOOK.format(files=[str(lab.folder / "pip.conf")])
    assert run(lab, me.function(f"{look}import fog_secret\nreturn seen"))[0] == []
    with pytest.raises(ImportError) as raised:
        run(lab, abs, 1, pip=["fog-nowhere"])
    assert "sesame" not in str(raised.value)


def test_source_is_built_only_with_install_any_and_then_as_confined_as_a_task(lab, me, index, join):
    with Index(me.folder / "mirror") as mirror:
        check = "assert not seen, seen\ntry: os.mkdir(os.environ['HOME'] + '/../../planted')\n"
        check += "except PermissionError: pass\nelse: raise SystemExit('it wrote outside its folder')"
        for served in (index, mirror):
            sdist(served.folder, "fog-source", LOOK.format(files=[]) + check)
        job = version_of(me, "fog_source")
        for wanted in ("fog-source", f"fog-source @ http://{mirror.address}/fog_source-1.0.tar.gz"):
            with pytest.raises(ImportError, match=r"fog-source.*on node desk.*(?i:build)"):
                run(lab, job, pip=[wanted])
        url = mirror.url.replace("//", "//owner:open-sesame@")
        join("builder", "--install", "any", "--package-index", url)
        assert run(lab, job, pip=["fog-source"], tier="cloud")[0] == "1.0"
        assert (mirror.asked_for("fog-source") > 0, index.asked_for("fog-source")) == (True, 1)


def test_an_enrolment_from_before_installs_nothing_and_runs_tasks_with_what_it_has(lab, me, join):
    me.has("fog-wanted")
    job = version_of(me, "fog_wanted")
    join("elder")
    folder = run(lab, me.function("import fog_wanted; return fog_wanted.__file__"), tier="cloud")[0]
    lab.stop("elder")
    assert os.path.exists(folder)
    path = lab.folder / "volunteers/elder/enrolment.json"
    path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "defaults"}))
    wait_for(lambda: lab.state("elder") != "ready")
    join("elder")

    refusal = r"owner does not allow.*--install wheels"
    with pytest.raises(ModuleNotFoundError, match=rf"fog-wanted 1.0 is missing.*{refusal}.*elder"):
        run(lab, job, tier="cloud")
    with pytest.raises(ImportError, match=rf"fog-wanted cannot be installed on node elder.*{refusal}"):
        run(lab, job, tier="cloud", pip=["fog-wanted"])
    assert run(lab, job, tier=None)[1].tasks[0]["node"] == "desk"

    me.has("idna", version="0.3")
    sys.path.insert(0, str(me.packages))
    job = me.function("import idna; return getattr(idna, '__version__', None)")
    theirs, report = run(lab, job, tier="cloud")
    assert report.tasks[0]["differences"] == [f"idna is {theirs}, not 0.3"]
    with pytest.raises(ImportError, match=rf"on node elder: idna is {theirs}, not 0.3.*{refusal}"):
        run(lab, job, tier="cloud", packages="exact")
    assert run(lab, job, tier=None, packages="exact")[1].tasks[0]["node"] == "desk"


def test_a_guest_installs_from_its_owners_index_though_its_tasks_cannot_reach_it(lab, me, index, join):
    me.has("fog-for-guest", version="1.5")
    join("stranger", guest=True)
    job = me.function("""
        import socket, fog_for_guest
        try:
            socket.create_connection(args[0].split(":"), 5).close()
        except OSError as error:
            return fog_for_guest.VERSION, error.strerror
    """)
    task = Task(job, (index.address,), tier="cloud", guests=True, verify="never")
    batch = lab.client().submit_batch([task])
    assert batch.results(WAIT) == [("1.5", "Network is unreachable")]
    assert (batch.report().tasks[0]["differences"], index.asked_for("fog-for-guest")) == ([], 1)
