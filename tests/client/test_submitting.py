import math
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest

from broker import BrokerError, Client, InputError, Task


def python(pool, code, *arguments):
    script = pool.folder / "script.py"
    script.write_text(textwrap.dedent(code))
    done = subprocess.run(
        [sys.executable, script, *arguments],
        env=pool.environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_lambdas_closures_and_numpy_arguments_work(client):
    offset, matrix = 5, np.arange(120_000.0).reshape(300, 400)
    assert client.submit(lambda x: x + offset, 1).result(60) == 6
    np.testing.assert_array_equal(client.submit(np.transpose, matrix).result(60), matrix.T)
    np.testing.assert_array_equal(client.submit(np.negative, matrix[::7, ::3]).result(60), -matrix[::7, ::3])


def test_a_task_may_change_its_array_argument_without_touching_the_next_tasks(client):
    def add_one(array):
        array += 1
        return array.sum()

    shared = np.zeros(100_000)
    assert client.submit_batch([Task(add_one, (shared,))] * 6).results(60) == [100_000] * 6


def test_functions_and_classes_in_main_work_without_a_guard_and_another_process_finds_the_batch(pool):
    batch = python(
        pool,
        """
        from broker import Client, Task

        class Odd(Exception):
            pass

        def halve(n):
            if n % 2:
                raise Odd(n)
            return n // 2

        with Client() as client:
            assert type(client.submit(halve, 3).exception()) is Odd
            print(client.submit_batch([Task(halve, args=(n,)) for n in range(0, 20, 2)]).id)
        """,
    )
    assert pool.client().batch(batch).results(60) == list(range(10))


def test_an_exception_comes_back_as_its_own_type_with_the_remote_traceback_and_the_node(client):
    def look_up():
        return {}["absent"]

    with pytest.raises(KeyError, match="absent") as caught:
        client.options(tier="cloud").submit(look_up).result(60)
    assert "on node cloud-1" in caught.value.__notes__[0]
    assert "in look_up" in str(caught.value.__cause__)


def test_a_tasks_options_win_over_those_of_its_executor(client):
    batch = client.options(deadline="2min", qos=90).submit_batch(
        [Task(abs, (1,)), Task(abs, (1,), qos="99%")]
    )
    assert [(task["deadline"], task["qos"], task["penalty"]) for task in batch.report().tasks] == [
        (120, 90, 0.3),
        (120, 99, 0.3),
    ]


def test_an_empty_batch_is_finished_at_once(client):
    batch = client.submit_batch([])
    assert (batch.results(), batch.report().total_cost, batch.status()["state"]) == ([], 0, "succeeded")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dedline": 1}, "did you mean 'deadline'"),
        ({"deadline": -1}, "deadline"),
        ({"deadline": math.nan}, "deadline"),
        ({"qos": 101}, "from 0 to 100"),
    ],
)
def test_a_bad_option_is_refused_where_it_is_given(client, options, words):
    with pytest.raises(InputError, match=words):
        Task(abs, **options)
    with pytest.raises(InputError, match=words):
        client.options(**options)


def test_a_batch_with_one_task_that_cannot_be_pickled_stores_nothing(pool, client):
    before, lock = pool.api("GET", "/v1/batches").json()[:1], threading.Lock()
    with pytest.raises(InputError, match="an argument of task 1 cannot be pickled"):
        client.submit_batch([Task(abs, (1,)), Task(abs, (lock,))])
    numbers = (n for n in range(3))
    with pytest.raises(InputError, match=r"the function .* cannot be pickled"):
        client.submit(lambda: numbers)
    assert [batch["id"] for batch in pool.api("GET", "/v1/batches").json()[:1]] == [b["id"] for b in before]


def test_with_no_broker_running_a_client_says_how_to_start_one(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER_HOME", str(tmp_path))
    monkeypatch.delenv("BROKER_TICKET", raising=False)
    with pytest.raises(BrokerError, match=r"no broker is running .* `broker start`"):
        Client()
