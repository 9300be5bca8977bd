"""Programs as tasks, tasks of several cores, and what a task shows while it runs."""

import os
import subprocess
import time

import pytest

import broker
from broker import Command, File, InputError, Task
from harness.pool import wait_for


@pytest.fixture
def client(sandboxed):
    own = sandboxed.client()
    yield own
    own.shutdown(cancel_futures=True)


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return File(path)


def test_a_command_reads_and_writes_files_of_any_name(client, tmp_path):
    file = written(tmp_path / "-o två.txt", "b\na\n")
    done = client.submit(Command("sort", file, "-o", "out.txt", outputs=["out.txt"])).result(60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert done.files["out.txt"].read_bytes() == b"a\nb\n"


def test_no_shell_reads_the_words_and_a_path_is_the_same_on_every_node(client, tmp_path):
    words = ["$HOME", "*", "a; b", "", 1.5, written(tmp_path / "in.txt", "")]
    assert (
        client.submit(Command("printf", "[%s]", *words)).result(60).stdout
        == "[$HOME][*][a; b][][1.5][in.txt]"
    )


def test_a_program_may_be_a_file_with_inputs_variables_and_standard_input(client, tmp_path):
    script = written(tmp_path / "my job", '#!/bin/sh\ncat - data.txt; echo "$N $1"')
    command = Command(script, inputs=[written(tmp_path / "data.txt", "two ")], stdin="one ", env={"N": 3})
    assert [done.stdout for done in client.map(command, ["a", "b"])] == ["one two 3 a\n", "one two 3 b\n"]


def test_a_command_that_fails_raises_with_its_output(client):
    with pytest.raises(subprocess.CalledProcessError) as raised:
        client.submit(Command("sh", "-c", r"printf 'out\377'; echo err >&2; exit 3")).result(60)
    assert (raised.value.returncode, raised.value.stdout, raised.value.stderr) == (3, "out\udcff", "err\n")
    assert "exit status 3" in str(raised.value.__cause__) and "task_commands" not in str(
        raised.value.__cause__
    )


def test_what_is_missing_is_named(client, tmp_path):
    for command, message in [
        (Command("sort -n"), "'sort -n' was not found; give each word"),
        (Command(written(tmp_path / "job", "#!/absent\n")), "the interpreter that './job' asks for"),
        (Command("true", outputs=["out.txt"]), "did not write its output 'out.txt'"),
    ]:
        with pytest.raises(FileNotFoundError, match=message):
            client.submit(command).result(60)


def test_a_commands_future_stands_for_its_outputs_and_no_other_object_becomes_a_word(client):
    first = client.submit(Command("sh", "-c", "echo 1 > a; echo 2 > b", outputs=["a", "b"]))
    assert client.submit(Command("cat"), first).result(60).stdout == "1\n2\n"
    with pytest.raises(TypeError, match="not a dict"):
        client.submit(Command("echo"), {"a": 1}).result(60)


def test_an_input_keeps_its_name_to_itself(client, tmp_path):
    first, second = written(tmp_path / "a/x", "a"), written(tmp_path / "b/x", "b")
    with pytest.raises(InputError, match="both named 'x'"):
        client.submit(Command("cat", "x", inputs=[first]), second)


def test_a_command_has_the_options_and_accounts_of_a_function(client):
    batch = client.submit_batch([Task(Command("sleep", 600), timeout="300ms", retries=0)])
    with pytest.raises(TimeoutError):
        batch.results()
    (task,) = batch.report().to_dict()["tasks"]
    assert task["function"] == "sleep" and task["computation_cost"] > 0


def test_libraries_use_as_many_cores_as_the_task_has(client):
    def threads():
        import joblib

        names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        workers = set(joblib.Parallel(n_jobs=-1)(joblib.delayed(os.getpid)() for _ in range(8)))
        return {os.environ[name] for name in names}, joblib.effective_n_jobs(-1), os.getpid() in workers

    for cores in (1, 2, 1):
        assert client.options(cores=cores).submit(threads).result(60) == ({str(cores)}, cores, cores == 1)
    assert client.options(cores=2).submit(Command("printenv", "OMP_NUM_THREADS")).result(60).stdout == "2\n"


def test_a_task_of_two_cores_costs_twice_as_much_a_second(client):
    batch = client.submit_batch([Task(time.sleep, (0.2,), cores=cores) for cores in (1, 2)])
    batch.results()
    tasks = batch.report().to_dict()["tasks"]
    one, two = (task["computation_cost"] / task["run_time"] for task in tasks)
    assert two == pytest.approx(2 * one, rel=0.05)


def test_a_task_of_more_cores_than_any_node_has_says_so(client, sandboxed):
    future = client.options(cores=3).submit(int)
    route = f"/v1/batches/{future.id.partition('.')[0]}"
    (reason,) = wait_for(lambda: sandboxed.api("GET", route).json()["reasons"])
    assert "3 cores" in reason["reason"]


def talk():
    print("first line")
    broker.progress(0.25)
    time.sleep(600)


@pytest.mark.parametrize("task", [lambda: talk(), Command("sh", "-c", "echo first line; sleep 600")])
def test_logs_follow_a_task_while_it_runs(client, sandboxed, task):
    future = client.submit(task)
    follower = sandboxed.spawn("follower", "broker", "logs", future.id, "--follow")
    try:
        wait_for(lambda: "first line\n" in sandboxed.log("follower"))
        wait_for(lambda: isinstance(task, Command) or "[25% done]" in sandboxed.log("follower"))
        assert "first line" in sandboxed.api("GET", f"/dashboard/views/tasks/{future.id}").text
    finally:
        sandboxed.api("POST", f"/v1/batches/{future.id.partition('.')[0]}/cancel")
        assert follower.wait(60) == 0
    assert sandboxed.log("follower").count("first line") == 1
    assert sandboxed.log("follower").endswith(f"[{future.id} cancelled]\n")


def test_logs_that_are_followed_to_the_end_hold_each_line_once(client, sandboxed):
    def count():
        for n in range(30):
            print(n, "é")
            time.sleep(0.1)

    task, whole = client.submit(count).id, "".join(f"{n} é\n" for n in range(30))
    assert sandboxed.run("broker", "logs", task, "--follow").stdout == whole
    assert sandboxed.run("broker", "logs", task).stdout == whole
