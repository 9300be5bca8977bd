"""Files, commands and dependencies in batch files."""

import json
import re
import sys
from pathlib import Path

import pytest

from broker import File, InputError, Task
from broker.client.batchfile.reading import read_batch_file
from broker.model.options import OPTION_NAMES, Options
from tests import docs

STEPS = """
def one(path, scale=1): ...
def merge(parts=None, name=""): ...
def anything(*args, **fields): ...
def clashing(id, after, cores, file, command): ...
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "steps.py").write_text(STEPS)
    (tmp_path / "in").mkdir()
    for name in ("b.txt", "a.txt", "c[1].csv", ".hidden.txt"):
        (tmp_path / "in" / name).write_text(f"{name}\n")
    yield tmp_path
    for module in tmp_path.glob("*.py"):
        sys.modules.pop(module.stem, None)


@pytest.fixture
def read(folder):
    def read(text, table="", name="batch.yaml", most=None):
        (folder / name).write_text(text)
        (folder / "tasks.csv").write_text(table)
        return read_batch_file(folder / name, most)

    return read


@pytest.fixture
def seen(read, folder):
    """Each task's keywords, with <path> for a file and #position for a task."""

    def seen(*given, **options):
        tasks = read(*given, **options).tasks

        def plain(value):
            if isinstance(value, list):
                return list(map(plain, value))
            if isinstance(value, File):
                return f"<{Path(value).relative_to(folder)}>"
            return f"#{tasks.index(value)}" if isinstance(value, Task) else value

        named = [task.kwargs | ({"*after": list(task.after)} if task.after else {}) for task in tasks]
        return [{name: plain(value) for name, value in kwargs.items()} for kwargs in named]

    return seen


def test_files_are_named_by_path_list_or_pattern_beside_the_batch_file(seen):
    text = r"""
function: steps:one
files: {path: in}
tasks:
  - {}
  - files: {Path: 'in/c[1].csv'}
  - files: {path: in/*.txt}
  - files: {path: ['in\b.txt']}
"""
    paths = ["<in>", "<in/c[1].csv>", ["<in/a.txt>", "<in/b.txt>"], ["<in/b.txt>"]]
    assert seen(text) == [{"path": path} for path in paths]


def test_a_name_is_found_however_its_accents_are_encoded(seen, folder):
    (folder / "b\xe5.txt").touch()
    assert seen("function: steps:one\nfiles: {path: ba\u030a.txt}") == [{"path": "<b\xe5.txt>"}]


def test_each_match_makes_a_task_for_every_listed_task_or_row(seen):
    start = "function: steps:one\neach: {path: '**/*.txt'}\n"
    assert seen(start) == [{"path": "<in/a.txt>"}, {"path": "<in/b.txt>"}]
    pairs = [{"scale": scale, "path": f"<in/{name}.txt>"} for scale in (2, 3) for name in "ab"]
    assert seen(start + "tasks: [{kwargs: {scale: 2}}, {kwargs: {scale: 3}}]") == pairs
    assert seen(start + "tasks: tasks.csv", "scale\n2\n3\n") == pairs
    with pytest.raises(InputError, match=r"limits\.tasks \(3\)"):
        seen(start + "tasks: tasks.csv", "scale\n2\n3\n", most=3)


def test_a_file_goes_by_position_to_a_parameter_that_takes_no_keyword(read):
    (task,) = read("function: builtins:repr\nfiles: {obj: in/a.txt}").tasks
    assert ([file.name for file in task.args], task.kwargs) == (["a.txt"], {})


def test_ids_name_results_and_order_in_yaml_and_json(seen):
    tasks = [
        {"results": {"parts": "all", "name": 1}},
        {"id": "all", "function": "steps:one", "each": {"path": "in/*.txt"}},
        {"id": 1, "after": "all"},
        {"results": {"parts": [1, "all"]}, "after": [1]},
    ]
    for name in ("batch.yaml", "batch.json"):
        assert seen(json.dumps({"function": "steps:merge", "tasks": tasks}), name=name) == [
            {"parts": ["#1", "#2"], "name": "#3"},
            {"path": "<in/a.txt>"},
            {"path": "<in/b.txt>"},
            {"*after": ["#1", "#2"]},
            {"parts": ["#3", "#1", "#2"], "*after": ["#3"]},
        ]


def test_a_table_has_ids_files_and_results(seen):
    text = "function: steps:merge\ncolumns: {parts: results, Name: file}\ntasks: tasks.csv"
    table = 'ID,after,parts,name\n1,,,in/a.txt\n2,,1.0,\nlast one,"1,2",2 1,\n,last one,,\n'
    assert seen(text, table) == [
        {"name": "<in/a.txt>"},
        {"parts": ["#0"]},
        {"parts": ["#1", "#0"], "*after": ["#0", "#1"]},
        {"*after": ["#2"]},
    ]


@pytest.mark.parametrize("function", ["clashing", "anything"])
def test_arguments_named_like_the_newer_keys_still_go_to_the_function(read, function):
    wanted = {"id": 1, "after": 2, "cores": 3, "file": "x", "command": "y"}
    (row,) = read(
        f"function: steps:{function}\ntasks: tasks.csv", "id,after,cores,file,command\n1,2,3,x,y"
    ).tasks
    (listed,) = read(f"function: steps:{function}\ntasks: [{{kwargs: {wanted}}}]").tasks
    for task in (row, listed):
        assert (task.kwargs, task.options, task.after) == (wanted, Options(), ())


def test_no_newer_option_takes_or_refuses_a_column_or_a_mapping(read):
    names = [*OPTION_NAMES[OPTION_NAMES.index("cores") :], "scores", "ids", "file.name", "cores (n)"]
    table = f"{','.join(names)},option.cores\n{'1,' * len(names)}4"
    (task,) = read("function: steps:anything\ntasks: tasks.csv", table).tasks
    assert (task.kwargs, task.options) == (dict.fromkeys(names, 1), Options(cores=4))
    (task,) = read("function: steps:anything\ntasks: [{args: [{file: in/a.txt}, '{path}']}]").tasks
    assert task.args == ({"file": "in/a.txt"}, "{path}")
    assert read("function: steps:one\ntasks: tasks.csv", "Cores\npath\nid").tasks[0].kwargs == {"path": "id"}


def test_the_newer_options_and_keys_are_read(read):
    text = "function: steps:one\npackages: Exact\nfinish_by: 18:00\ncheckpoint_every: 1min\ntasks: tasks.csv"
    batch = read(text, "path,Cores,preemptible\nx,2,FALSE")
    assert (batch.packages, batch.finish_by) == ("exact", "18:00")
    assert batch.tasks[0].options == Options(cores=2, preemptible=False, checkpoint_every=60)


@pytest.mark.parametrize(
    ("text", "printed"),
    [
        (
            "command: [echo, {v}, '{{v}}', '${v}', 007, '{a b}']\ntasks: [{kwargs: {v: 1.10}}]",
            "1.10 {v} ${v} 007 {a b}",
        ),
        (
            "command: printf '%s|' 'a b' {v}\ntasks: [{kwargs: {v: [1.0, x]}, args: [true]}]",
            "a b|1.0|x|true|",
        ),
        ("command: [echo, '{f.stem}.png', '{f.name}']\neach: {f: in/a*}", "a.png a.txt"),
        ("command: [cat]\nstdin: in/{v}.txt\ntasks: tasks.csv", "b.txt"),
        ("command: [cat]\nstdin: {f}\neach: {f: in/a*}", "a.txt"),
        ("command: [printenv, N]\nenv: {N: '{v}!'}\ntasks: tasks.csv", "b!"),
        ("env: {A: a, B: b}\ntasks: [{command: [printenv, A, B], env: {B: c}}]", "a\nc"),
        ("function: math:sin\nenv: {A: a}\ntasks: [{command: [printenv, A]}]", "a"),
    ],
)
def test_a_commands_words_are_filled_in_as_they_were_written(read, text, printed):
    (task,) = read(text, "v\nb").tasks
    assert task.function(*task.args).stdout.strip() == printed


def test_each_task_gets_the_inputs_beside_its_own_file(read, folder):
    for name in ("one/s.dat", "one/s.dat.idx", "two/s.dat", "two/s.dat.idx"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(name)
    tasks = read("command: [cat, '{data}']\ninputs: ['{data}.idx']\neach: {data: '*/s.dat'}").tasks
    indexes = [file.read_bytes() for task in tasks for file in task.function._keywords["inputs"]]
    assert indexes == [b"one/s.dat.idx", b"two/s.dat.idx"]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ("{id: first}", "duplicate id 'first'"),
        ("{after: [frist]}", "no task has the id 'frist'; did you mean 'first'?"),
        ("{results: {parts: none}}", "no task has the id 'none'"),
        ("{id: me, after: me}", "in a cycle: 'me' needs 'me'"),
        ("{id: a, after: b}\n- {id: b, results: {parts: a}}", "in a cycle: 'a' needs 'b' needs 'a'"),
        ("{files: {parts: in/a.tx}}", "does not exist; did you mean 'a.txt'?"),
        ("{files: {parts: ''}}", "'' is not a path"),
        ("{files: {parts: }}", "must be"),
        ("{each: {parts: '*.jpg'}}", "matches '*.jpg'"),
        ("{each: {parts: []}}", "must not be empty"),
        ("{files: {prts: in}}", "unknown argument 'prts'; did you mean 'parts'?"),
        ("{files: {parts: in}, kwargs: {parts: 1}}", "'parts' is given twice"),
        ("{outputs: [x]}", "'outputs' is for a command"),
        ("{function: 'steps:one', command: ls}", "not both"),
        ("{command: 'ls | wc'}", "no shell reads the command"),
        ("{command: []}", "names no program"),
        ("{command: [ls, '{dir}']}", "the command needs the argument 'dir'"),
        ("{command: [ls], kwargs: {dir: x}}", "the command takes no argument 'dir'"),
        ("{command: [ls], results: {r: first}}", "does not use {r}"),
        ("{command: [ls], outputs: [../x]}", "not inside the task's folder"),
        ("{command: [./absent.sh]}", "absent.sh does not exist"),
        ("{command: [ls, '-i{f}'], files: {f: in/*}}", "a list cannot be part of a word"),
    ],
)
def test_a_bad_task_is_refused_with_its_line(read, task, message):
    with pytest.raises(InputError, match=rf"batch\.yaml, line 4: .*{re.escape(message)}"):
        read(f"function: steps:merge\ntasks:\n- id: first\n- {task}\n")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,path\na,in\na,in", "line 3: duplicate id 'a'"),
        ("id,after,path\na,,in\nb,a c,in", "line 3: no task has the id 'c'"),
        ("id,after,path\na,b,in\nb,a,in", "line 2: tasks depend on each other in a cycle"),
        ("path\nin\nout", "line 3: path: .*out does not exist"),
        ("path,scale\nin,1\n,2", "line 3: path: the cell is empty"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(read, table, message):
    with pytest.raises(InputError, match=rf"tasks\.csv, {message}"):
        read("function: steps:one\ncolumns: {path: file}\ntasks: tasks.csv", table)


def test_the_examples_in_the_docs_are_read(read, folder):
    for name in ("reads/s_R1.fq", "reads/s_R2.fq", "photos/a.jpg", "photos/b.jpg", "texts/a.txt", "logo.png"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()
    for module, signature in {
        "primes": "count(limit)",
        "photos": "shrink(photo, logo, width)",
        "mail": "notify()",
    }.items():
        (folder / f"{module}.py").write_text(f"def {signature}: ...")
    examples = docs.blocks("docs/batch-files.md", "yaml")
    assert [len(read(block.text).tasks) for block in examples] == [2, 4, 2, 3, 3, 1]
