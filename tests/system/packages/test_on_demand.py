"""Packages that a task looks for while it runs, and environments that share their files."""

import os
from pathlib import Path

import pytest

from broker import Task
from harness.index import wheel
from harness.pool import wait_for

WAIT = 120
OPTIONAL = "try:\n    from {0} import VERSION as PARSER\nexcept ImportError:\n    PARSER = 'fallback'\n"
PLUGINS = """
from importlib.metadata import entry_points
def answer():
    value = 21
    for plugin in entry_points(group={!r}):
        value = plugin.load()(value)
    return value
"""


def with_optional(me, name, **options):
    """A job whose library uses another package, if that is there."""
    me.has(f"fog-{name}", files={f"fog_{name}.py": OPTIONAL.format(f"fog_{name}_parser")})
    me.has(f"fog-{name}-parser", **options)
    return me.function(f"import fog_{name}; return fog_{name}.PARSER")


def plugin(name):
    entry_points = f"[fog_{name}.steps]\ndouble = fog_corp.{name}:double\n"
    files = {f"fog_corp/{name}/__init__.py": "def double(n): return 2 * n"}
    return {"files": files | {f"fog_{name}_plugin-1.0.dist-info/entry_points.txt": entry_points}}


def with_plugin(me, name, **options):
    me.has(f"fog-{name}", files={f"fog_{name}.py": PLUGINS.format(f"fog_{name}.steps")})
    if options.pop("local", False):
        me.install(wheel(me.folder / "dist", f"fog-{name}-plugin", **plugin(name)))
    else:
        me.has(f"fog-{name}-plugin", **plugin(name), **options)
    return me.function(f"import fog_{name}; return fog_{name}.answer()")


def run(lab, job, count=1, packages="auto", **options):
    batch = lab.client(packages=packages).submit_batch(
        [Task(job, tier="fog", **options) for _ in range(count)]
    )
    return batch.results(WAIT), batch.report().tasks


def test_an_optional_package_is_installed_once_with_what_it_requires_and_no_task_runs_twice(lab, me, index):
    job = with_optional(me, "soup", requires=["fog-soup-data"])
    for name in ("fog-soup-data", "fog-soup-unused"):
        me.has(name)
    results, tasks = run(lab, job, 6)
    assert results == ["1.0"] * 6
    assert [(task["attempts"], task["differences"]) for task in tasks] == [(1, [])] * 6
    assert [index.asked_for(f"fog-soup-{name}") for name in ("parser", "data", "unused")] == [1, 1, 0]


@pytest.mark.parametrize("local", [False, True])
def test_a_plugin_is_found_by_its_entry_point(lab, me, local):
    results, tasks = run(lab, with_plugin(me, f"host{local:d}", local=local), 2, "exact")
    assert results == [42, 42] and [task["attempts"] for task in tasks] == [1, 1]


def test_a_python_that_the_task_starts_gets_packages_too(lab, me):
    me.has("fog-of-child")
    line = "[sys.executable, '-c', 'import fog_of_child as m; print(m.VERSION)']"
    assert run(lab, me.function(f"import subprocess, sys; return subprocess.check_output({line})"))[0] == [
        b"1.0\n"
    ]


def test_the_wait_for_an_install_is_neither_timed_nor_billed(lab, me, index):
    me.has("fog-slow")
    index.open.clear()
    try:
        job = me.function("return __import__(args[0]).VERSION")
        batch = lab.client().submit_batch([Task(job, ("fog_slow",), tier="fog", timeout=1, retries=0)])
        wait_for(lambda: index.asked_for("fog-slow"))
        assert not batch.wait(2.5)
    finally:
        index.open.set()
    assert batch.results(WAIT) == ["1.0"] and batch.report().tasks[0]["run_time"] < 1


@pytest.mark.parametrize(("make", "without"), [(with_optional, "fallback"), (with_plugin, 21)])
def test_where_it_cannot_be_installed_auto_says_so_and_exact_refuses(lab, me, make, without):
    job = make(me, name := make.__name__.removeprefix("with_"), published=False)
    with pytest.warns(RuntimeWarning, match=f"looked for the package fog-{name}-") as caught:
        results, tasks = run(lab, job, 6)
    assert results == [without] * 6 and len(caught) == 1
    assert all(f"fog-{name}-" in task["differences"][0] for task in tasks)
    assert sum(task["attempts"] for task in tasks) <= 6 + 2  # each slot may learn it for itself
    with pytest.raises(ImportError, match=f"fog-{name}-.* is missing"):
        run(lab, job, packages="exact")


def test_all_installs_what_no_import_names(lab, me, monkeypatch):
    me.has("fog-listed")
    monkeypatch.setattr("broker.client.code.needs.site_folders", lambda: ((str(me.packages), 0),))
    job = me.function("import pkgutil; return [m.name for m in pkgutil.iter_modules() if 'fog_l' in m.name]")
    assert [run(lab, job, packages=choice)[0] for choice in ("auto", "all")] == [[[]], [["fog_listed"]]]


def test_environments_share_files_and_their_bytecode_follows(lab, me, index):
    for name in ("fog-base", "fog-more", "fog-asked"):
        me.has(name)
    where = "import fog_base{}; return fog_base.__file__"
    paths = [run(lab, me.function(where.format(more)))[0][0] for more in ("", ", fog_more")]
    assert index.asked_for("fog-base") == 1
    paths.append(
        lab.client(pip=["fog-asked"]).options(tier="fog").submit(me.function(where.format(""))).result(WAIT)
    )
    assert len(set(paths)) == 3 and len({os.stat(path).st_ino for path in paths}) == 1
    wait_for(lambda: all(list(Path(path).parent.glob("__pycache__/fog_base*")) for path in paths))
