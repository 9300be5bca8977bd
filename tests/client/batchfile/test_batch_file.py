import re
import sys
import tracemalloc

import pytest

from broker.client.batchfile.importing import import_function
from broker.client.batchfile.reading import read_batch_file
from broker.common.errors import InputError
from broker.model.options import Options

JOBS = """
from __future__ import annotations
import functools

def count(limit, label="", exact=None): return limit
def typed(limit: int, code: str, scale: float | None, exact: bool = False): ...
def fetch(url, timeout=5): ...
def anything(**fields): ...
def cased(n, N): ...

@functools.wraps(count)
def injected(**kwargs): return count(10, **kwargs)

class Tools:
    @staticmethod
    def double(n): return 2 * n

SIZE = 3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "jobs.py").write_text(JOBS)
    yield tmp_path
    sys.modules.pop("jobs", None)


@pytest.fixture
def read(folder):
    def read(text):
        (folder / "batch.yaml").write_text(text)
        return read_batch_file(folder / "batch.yaml")

    return read


@pytest.fixture
def rows(folder, read):
    def rows(function, text):
        (folder / "tasks.csv").write_text(text)
        spec = function if ":" in function else f"jobs:{function}"
        return read(f"function: {spec}\npenalty: 0.1\ntasks: tasks.csv").tasks

    return rows


def calls(tasks):
    return [(task.args, task.kwargs, task.options) for task in tasks]


def test_a_batch_file_gives_its_function_and_tasks(read, folder):
    batch = read(
        "function: jobs:count\nname: 2024\npip: [numpy>=2]\nbudget: 1e3\ndeadline: 2s\ntasks:\n"
        "  - {args: [100000]}\n  - {kwargs: {Limit: 5000}, deadline: 300ms, penalty: 0.5}\n"
    )
    assert (batch.tasks[0].function(7), batch.folder) == (7, folder)
    assert (batch.name, batch.pip, batch.budget) == ("2024", ["numpy>=2"], 1000)
    assert calls(batch.tasks) == [
        ((100000,), {}, Options(deadline=2)),
        ((), {"limit": 5000}, Options(deadline=0.3, penalty=0.5)),
    ]


def test_annotations_decide_the_type_of_listed_arguments(read):
    (task,) = read("function: jobs:typed\ntasks: [{args: ['12', 1.10, 2], kwargs: {exact: no}}]").tasks
    assert repr((task.args, task.kwargs)) == repr(((12, "1.10", 2.0), {"exact": False}))


def test_arguments_are_built_in_types_all_the_way_down(read):
    (task,) = read("function: jobs:anything\ntasks: [{kwargs: {a: {b: [NO, 1e3, ~]}}}]").tasks
    assert task.kwargs == {"a": {"b": ["NO", 1000, None]}}
    assert {type(text) for text in (*task.kwargs, *task.kwargs["a"], task.kwargs["a"]["b"][0])} == {str}


def test_a_decorator_may_supply_arguments(read):
    assert calls(read("function: jobs:injected\ntasks: [{}]").tasks) == [((), {}, Options())]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ("{args: [1], dedline: 1}", "unknown key 'dedline'; did you mean 'deadline'?"),
        ("{args: [1], deadline: -1}", "tasks[1].deadline: '-1' is negative"),
        ("{args: [1], qos: 0.95}", "ambiguous; write 95%"),
        ("{args: 1}", "tasks[1].args: must be a list"),
        ("5", "tasks[1]: must be a mapping"),
        ("{kwargs: {limt: 1}}", "unknown argument 'limt'; did you mean 'limit'?"),
        ("{kwargs: {limit: 1, LIMIT: 2}}", "duplicate argument 'LIMIT'"),
        ("{args: [1], kwargs: {limit: 1}}", "'limit' is given in both"),
        ("{args: [1, 2, 3, 4]}", "takes at most 3"),
        ("{deadline: 1}", "count() needs the argument 'limit'"),
    ],
)
def test_a_bad_task_is_refused_with_its_line(read, task, message):
    with pytest.raises(InputError, match=rf"batch\.yaml, line 4: .*{re.escape(message)}"):
        read(f"function: jobs:count\ntasks:\n- args: [1]\n- {task}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tasks: [{}]", "'function' is missing"),
        ("function: jobs:count\ntasks: []", "line 2: tasks: must not be empty"),
        ("function: jobs:count\ntasks: absent.csv", "absent.csv: no such file"),
        (
            "tasks: [{}]\nfunction: jobs:cuont",
            "line 2: 'jobs' has no function 'cuont'; did you mean 'count'?",
        ),
        ("tasks: [{}]\nfunction: job:count", "did you mean 'jobs'?"),
        ("tasks: [{}]\nfunction: jobs.count", "write module:name, like jobs:count"),
        ("tasks: [{}]\nfunction: jobs:SIZE", "of type int, not a function"),
    ],
)
def test_a_bad_batch_is_refused(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nimport absent_package", r"No module named 'absent_package' \(.*jobs\.py, line 2\)"),
        ("def f(:", r"SyntaxError: .*jobs\.py, line 1"),
        ("raise ValueError('two\\nlines')", "ValueError: two lines"),
        ("raise SystemExit(0)", "it exits when imported"),
    ],
)
def test_a_module_that_will_not_load_gets_one_line(folder, source, message):
    (folder / "jobs.py").write_text(source)
    with pytest.raises(InputError, match=f"^cannot import 'jobs': .*{message}"):
        import_function("jobs:f", folder)


def test_a_function_may_be_named_by_file_or_inside_a_class(folder):
    assert import_function("jobs.py:Tools.double", folder)(2) == 4


def test_each_folder_gets_its_own_module_and_prints_nothing_to_standard_output(folder, capsys):
    (folder / "other").mkdir()
    (folder / "other/jobs.py").write_text("print('loading')\ndef count(n): return 'other'")
    assert import_function("jobs:count", folder)(1) == 1
    assert import_function("jobs:count", folder / "other")(1) == "other"
    assert capsys.readouterr().out == ""


def test_a_module_named_like_a_standard_one_is_refused(folder):
    (folder / "re.py").write_text("def f(): ...")
    with pytest.raises(InputError, match="rename it"):
        import_function("re:f", folder)


def test_columns_are_arguments_or_options_in_any_case(rows):
    assert calls(
        rows("count", "Primes\nLIMIT;Deadline (ms);On Late;QoS\n1e3;1,5;Drop;95%\n-2,5;2 s;;\n")
    ) == [
        ((), {"limit": 1000}, Options(deadline=0.0015, on_late="drop", qos=95, penalty=0.1)),
        ((), {"limit": -2.5}, Options(deadline=2, penalty=0.1)),
    ]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "12", "13"], ["007", "12", "13"]),
        (["NO", "SE", "1984"], ["NO", "SE", "1984"]),
        (["NO", "yes"], ["NO", "yes"]),
        (["192.168.100.200"], ["192.168.100.200"]),
        (["10.0.0.1", "172.217.169.110"], ["10.0.0.1", "172.217.169.110"]),
        (["Ann", "1984"], ["Ann", "1984"]),
        (["null", "nan"], ["null", "nan"]),
        (["TRUE", "false"], [True, False]),
        (["1", "2.50", "1e3", "12345678901234567890"], [1, 2.5, 1000, 12345678901234567890]),
    ],
)
def test_a_column_without_annotation_is_all_text_or_all_numbers(rows, cells, values):
    tasks = rows("count", "\n".join(["limit", *cells]))
    assert repr([task.kwargs["limit"] for task in tasks]) == repr(values)


def test_annotations_decide_the_type_of_a_column_and_what_an_empty_cell_is(rows):
    first, second = rows("typed", "limit,code,scale,exact\n007,12,2,NO\n1.00E+03,,,\n")
    assert repr(first.kwargs) == repr({"limit": 7, "code": "12", "scale": 2.0, "exact": False})
    assert repr(second.kwargs) == repr({"limit": 1000, "code": "", "scale": None})


def test_a_default_of_text_makes_a_column_text(rows):
    assert rows("count", "limit,label\n1,1.10\n")[0].kwargs == {"limit": 1, "label": "1.10"}


def test_a_prefix_tells_an_option_from_an_argument_of_the_same_name(rows):
    (task,) = rows("fetch", "url,kwargs.timeout,option.timeout\na,1,2\n")
    assert (task.kwargs, task.options.timeout) == ({"url": "a", "timeout": 1}, 2)


def test_parameters_that_differ_only_in_case_stay_apart(rows):
    assert rows("cased", "N,n\n1,2\n")[0].kwargs == {"N": 1, "n": 2}


def test_a_parameter_that_takes_no_keyword_is_passed_by_position(rows):
    assert calls(rows("math:comb", "k,n\n2,5\n"))[0][:2] == ((5, 2), {})


@pytest.mark.parametrize(
    ("text", "kwargs"),
    [
        ("name,2023\nAnn,yes\nBob,no", [{"name": "Ann", "2023": "yes"}, {"name": "Bob", "2023": "no"}]),
        ("name,2023\nwork,memory", [{"name": "work", "2023": "memory"}]),
        ("id,tags\n1,r;g;b;k\n2,r", [{"id": 1, "tags": "r;g;b;k"}, {"id": 2, "tags": "r"}]),
        ("tags\nr;g\nb", [{"tags": "r;g"}, {"tags": "b"}]),
        ('x,y\n1.500,a\n"2,5",b', [{"x": 1500, "y": "a"}, {"x": 2.5, "y": "b"}]),
        ("x;y (m, s)\n1.234.567;1 500", [{"x": 1234567, "y (m, s)": 1500}]),
        ("host;n\n192.168.100.200;1", [{"host": "192.168.100.200", "n": 1}]),
        (",x,y\n0,1,a", [{"x": 1, "y": "a"}]),
        ('text\n"a\nb,c\nd,e"', [{"text": "a\nb,c\nd,e"}]),
        ("first name\nAnn Lee\nBob", [{"first name": "Ann Lee"}, {"first name": "Bob"}]),
        ("Report, March\n\na,b,c\n1,2,3", [{"a": 1, "b": 2, "c": 3}]),
        (",x\n0,a", [{"x": "a"}]),
    ],
)
def test_values_never_pass_for_the_header_or_choose_the_delimiter(rows, text, kwargs):
    assert repr([task.kwargs for task in rows("anything", text)]) == repr(kwargs)


@pytest.mark.parametrize("heading", ["deadline", "deadline (h:mm:ss)"])
def test_a_deadline_may_be_written_as_a_spreadsheet_shows_it(rows, heading):
    assert rows("anything", f"x,{heading}\n1,00:01:30\n")[0].options.deadline == 90


def test_a_table_past_the_task_limit_is_refused_without_being_kept(rows, folder):
    rows("count", "Title\n\nlimit,label\n" + '1,"two\nlines"\n\nlimit,label\n' * 3)
    assert len(read_batch_file(folder / "batch.yaml", 3).tasks) == 3
    (folder / "tasks.csv").write_text("limit,label\n" + "10,ab\n" * 50_001)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line 50002: .* limits\.tasks \(50,000\)"):
            read_batch_file(folder / "batch.yaml", 50_000)
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()


def test_a_key_of_the_users_own_may_hold_shared_options(read):
    batch = read("x-common: &c {deadline: 2s}\nfunction: jobs:anything\ntasks: [{<<: *c, kwargs: {x-a: 1}}]")
    assert calls(batch.tasks) == [((), {"x-a": 1}, Options(deadline=2))]


def test_a_function_with_any_keywords_takes_any_column(rows):
    assert rows("anything", "Colour,deadline\nred,1\n")[0].kwargs == {"Colour": "red"}


@pytest.mark.parametrize(
    ("function", "text", "message"),
    [
        ("count", "Title\nlimt\n1\n", "line 2: unknown column 'limt'; did you mean 'limit'?"),
        ("count", "limit,owner\n1,a\n", "start its name with # to skip it"),
        ("anything", "a,dedline\n1,2\n", "line 1: unknown column 'dedline'; did you mean 'deadline'"),
        ("count", "limit,Limit\n1,2\n", "line 1: duplicate column 'Limit'"),
        ("fetch", "url,timeout\na,1\n", "name it 'option.timeout' or 'kwargs.timeout'"),
        ("count", "label\na\n", "line 1: count() needs the argument 'limit'"),
        ("count", "limit\n", "no tasks below the header"),
        ("count", "limit\n1\n2\n\n3OO\n", "line 5: limit: '3OO' is text in a column of numbers"),
        ("count", "limit\n1\nN/A\n#DIV/0!\n", "line 3: limit: 'N/A' is text in a column of numbers"),
        ("count", "limit\n1\n2O\n", "line 3: limit: '2O' is text in a column of numbers"),
        ("count", "limit\n1.200.300\n", "line 2: limit: '1.200.300' could be a number or text"),
        ("count", "limit\n555 123 456\n", "could be a number or text"),
        ("count", "limit\n+4712345678\n", "could be a number or text"),
        ("anything", "1,2\n3,4\n", "line 1: this row has values and no names"),
        ("count", "limit,label\n1,a\n,b\n", "line 3: limit: the cell is empty"),
        ("count", "limit,deadline\n1,1\n2,0\n", "line 3: deadline: must be more than 0"),
        ("typed", "limit,code,scale\n1.5,a,1\n", "line 2: limit: '1.5' is not a whole number"),
        ("typed", "limit;code;scale\n1,000;a;1\n", "line 2: limit: "),
    ],
)
def test_a_bad_table_is_refused_with_its_line(rows, function, text, message):
    with pytest.raises(InputError, match=rf"tasks\.csv, .*{re.escape(message)}"):
        rows(function, text)
