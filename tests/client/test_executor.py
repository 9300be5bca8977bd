"""The `concurrent.futures` contract, on a client and on one of its `options(...)`."""

import gc
import itertools
import logging
import queue
import threading
import time
import weakref
from concurrent import futures as standard

import pytest

from broker import TaskError
from harness.pool import wait_for

SLOW = 60
SLOTS = 2


@pytest.fixture(params=["client", "options"])
def executor(request, client):
    return client if request.param == "client" else client.options(deadline="10min")


class Latch:
    """Keeps tasks running until it is opened."""

    def __init__(self, folder):
        def hold(value, wait=True):
            (folder / f"started-{value}").touch()
            while wait and not (folder / "open").exists():
                time.sleep(0.01)
            return value

        self.hold, self._folder = hold, folder

    def started(self):
        return {path.name.removeprefix("started-") for path in self._folder.glob("started-*")}

    def occupy(self, executor):
        """Take every slot, so that what is submitted next has to wait."""
        running = [executor.submit(self.hold, n) for n in range(SLOTS)]
        wait_for(lambda: len(self.started()) == SLOTS, what="every slot to be taken")
        return running

    def open(self):
        (self._folder / "open").touch()


@pytest.fixture
def latch(tmp_path, client):
    folder = tmp_path / "latch"
    folder.mkdir()
    # A function of known size could be sent ahead, to queue on a node. Each test's is a new one.
    own = Latch(folder)
    own.hold.__qualname__ = f"hold_{tmp_path.name}"
    yield own
    own.open()


def newest(pool):
    return pool.api("GET", "/v1/batches", params={"limit": 1}).json()[0]


def test_it_is_an_executor_whose_futures_are_the_standard_ones(executor):
    future = executor.submit(pow, 2, 10)
    assert isinstance(executor, standard.Executor) and isinstance(future, standard.Future)
    assert (future.result(SLOW), future.exception()) == (1024, None)
    assert (future.done(), future.running(), future.cancel()) == (True, False, False)


def test_every_keyword_is_the_functions_own(executor):
    names = ("self", "fn", "function", "args", "kwargs", "deadline", "timeout", "memory", "name", "a b")
    given = {name: number for number, name in enumerate(names)}
    assert executor.submit(dict, **given).result(SLOW) == given


def test_what_a_task_raises_is_its_futures_exception_but_cannot_end_the_submitters_program(client):
    def fail(kind):
        raise kind("from the task")

    for kind in (ValueError, StopIteration):
        error = client.submit(fail, kind).exception(SLOW)
        assert (type(error), error.args) == (kind, ("from the task",))
    error = client.options(retries=0).submit(fail, KeyboardInterrupt).exception(SLOW)
    assert type(error) is TaskError and "KeyboardInterrupt" in str(error)


def test_a_wait_that_times_out_leaves_the_task_running(executor, latch):
    future = executor.submit(latch.hold, "kept")
    wait_for(latch.started)
    for wait in (future.result, future.exception):
        with pytest.raises(TimeoutError):
            wait(0.01)
    assert (future.running(), future.done()) == (True, False)
    latch.open()
    assert future.result(SLOW) == "kept"


@pytest.mark.parametrize(("chunksize", "tasks"), [(1, 10), (3, 4), (99, 1)])
def test_map_stops_at_the_shortest_iterable_and_makes_a_task_of_each_chunk(pool, executor, chunksize, tasks):
    results = executor.map(pow, range(10), itertools.repeat(2), chunksize=chunksize, timeout=SLOW)
    assert newest(pool)["size"] == tasks  # before anything has asked for a result
    assert list(results) == [n**2 for n in range(10)]


def test_map_keeps_the_order_when_the_first_task_ends_last(pool, executor, latch):
    results = executor.map(latch.hold, range(2), [True, False], timeout=SLOW)
    wait_for(lambda: newest(pool)["succeeded"] == 1)
    latch.open()
    assert list(results) == [0, 1]


def test_map_yields_what_came_before_an_error_and_then_raises_it(executor):
    results = executor.map(divmod, [4, 4, 4], [2, 0, 1], timeout=SLOW)
    assert next(results) == (2, 0)
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_map_of_nothing_is_empty_and_a_bad_size_is_refused(executor):
    assert list(executor.map(abs, [])) == []
    for size in ("chunksize", "buffersize"):
        with pytest.raises(ValueError, match=size):
            executor.map(abs, [1], **{size: 0})


def test_a_map_that_times_out_cancels_the_tasks_that_have_not_started(pool, executor, latch):
    results = executor.map(latch.hold, range(6), timeout=0)
    wait_for(lambda: len(latch.started()) == SLOTS)
    with pytest.raises(TimeoutError):
        next(results)
    assert (newest(pool)["cancelled"], newest(pool)["running"]) == (6 - SLOTS, SLOTS)


def test_map_with_a_buffer_takes_from_an_endless_iterable_only_what_it_needs(executor):
    numbers = itertools.count()
    results = executor.map(str, numbers, buffersize=2, timeout=SLOW)
    assert list(itertools.islice(results, 3)) == ["0", "1", "2"]
    assert next(numbers) == 5
    results.close()


def test_wait_returns_on_the_first_result_the_first_exception_or_the_last(executor, latch):
    held, quick = executor.options(tier="fog").submit(latch.hold, 0), executor.options(tier="cloud")
    good = quick.submit(abs, -1)
    assert standard.wait([held, good], SLOW, standard.FIRST_COMPLETED) == ({good}, {held})
    bad = quick.submit(int, "x")
    assert standard.wait([held, good, bad], SLOW, standard.FIRST_EXCEPTION) == ({good, bad}, {held})
    assert standard.wait([held, good], 0.01) == ({good}, {held})
    latch.open()
    assert standard.wait([held, good, bad], SLOW) == ({held, good, bad}, set())


def test_as_completed_yields_futures_as_they_end_beside_those_of_another_executor(executor, latch):
    held = executor.options(tier="fog").submit(latch.hold, 0)
    quick, foreign = executor.options(tier="cloud").submit(abs, -1), standard.Future()
    ended = standard.as_completed([held, foreign, quick], SLOW)
    assert next(ended) is quick
    foreign.set_result(None)
    assert next(ended) is foreign
    with pytest.raises(TimeoutError):
        next(standard.as_completed([held], 0.01))
    latch.open()
    assert list(ended) == [held]


def test_a_waiting_task_can_be_cancelled_and_never_runs_but_a_running_one_cannot(executor, latch):
    running, called = latch.occupy(executor), []
    waiting = executor.submit(latch.hold, "never")
    waiting.add_done_callback(called.append)
    assert (waiting.running(), running[0].cancel()) == (False, False)
    assert waiting.cancel() and waiting.cancel() and waiting.cancelled()
    assert standard.wait([waiting], SLOW).done == {waiting}
    with pytest.raises(standard.CancelledError):
        waiting.result()
    latch.open()
    executor.shutdown()
    assert ([future.result(0) for future in running], called) == ([0, 1], [waiting])
    assert "never" not in latch.started()


def test_cancel_with_force_stops_a_running_task(client, latch):
    future = client.submit(latch.hold, 0)
    wait_for(latch.started)
    assert future.cancel(force=True)
    wait_for(lambda: not any(node["running"] for node in client.nodes()))
    assert future.cancelled()


def test_callbacks_run_in_order_past_one_that_raises_and_at_once_on_a_done_future(executor, latch, caplog):
    future, calls = executor.submit(latch.hold, 7), []
    future.add_done_callback(lambda done: calls.append(done.result(0)))
    future.add_done_callback(lambda done: 1 / 0)
    future.add_done_callback(lambda done: calls.append("after"))
    with caplog.at_level(logging.ERROR, "concurrent.futures"):
        latch.open()
        executor.shutdown()
    assert calls == [7, "after"]
    assert "ZeroDivisionError" in caplog.text
    future.add_done_callback(lambda done: calls.append(threading.current_thread()))
    assert calls[-1] is threading.current_thread()


def test_a_callback_may_submit_a_task_and_wait_for_its_result(executor, latch):
    future, results = executor.submit(latch.hold, 7), queue.SimpleQueue()
    future.add_done_callback(lambda done: results.put(executor.submit(pow, done.result(), 2).result(SLOW)))
    latch.open()
    assert results.get(timeout=SLOW) == 49


def test_leaving_a_with_block_waits_for_every_task_and_then_no_more_are_taken(executor):
    with executor as entered:
        futures = [entered.submit(time.sleep, 0.02) for _ in range(4)]
    assert entered is executor
    assert [future.result(0) for future in futures] == [None] * 4
    for submit in (lambda: executor.submit(abs, 1), lambda: executor.map(abs, [1])):
        with pytest.raises(RuntimeError, match="after shutdown"):
            submit()
    executor.shutdown(cancel_futures=True)


def test_shutdown_without_waiting_returns_at_once_and_the_tasks_still_end(executor, latch):
    futures = [*latch.occupy(executor), executor.submit(latch.hold, SLOTS)]
    executor.shutdown(wait=False)
    assert not any(future.done() for future in futures)
    latch.open()
    assert [future.result(SLOW) for future in futures] == [0, 1, 2]


def test_shutdown_can_cancel_what_waits_and_still_wait_for_what_runs(executor, latch):
    running = latch.occupy(executor)
    waiting = [executor.submit(latch.hold, f"never-{n}") for n in range(3)]
    waiting[-1].add_done_callback(lambda _: latch.open())
    executor.shutdown(cancel_futures=True)
    assert [future.result(0) for future in running] == [0, 1]
    assert all(future.cancelled() for future in waiting)
    assert latch.started() == {"0", "1"}


def test_shutting_down_options_leaves_the_client_and_its_tasks_alone_but_not_the_reverse(client, latch):
    first, second = client.options(tier="cloud"), client.options(tier="cloud")
    held = client.options(tier="fog").submit(latch.hold, 0)
    with first:
        first.submit(abs, -1)
    assert second.submit(abs, -2).result(SLOW) == 2 and not held.done()
    latch.open()
    client.shutdown()
    assert held.result(0) == 0
    with pytest.raises(RuntimeError, match="after shutdown"):
        second.submit(abs, -3)


def test_many_threads_each_get_their_own_results(executor):
    def use(thread):
        futures = [executor.submit(divmod, 100 * thread + n, 100) for n in range(5)]
        mapped = executor.map(divmod, range(100 * thread + 5, 100 * thread + 10), [100] * 5, timeout=SLOW)
        return [future.result(SLOW) for future in futures] + list(mapped)

    with standard.ThreadPoolExecutor(16) as threads:
        assert list(threads.map(use, range(16))) == [[(t, n) for n in range(10)] for t in range(16)]


def test_a_submit_that_races_with_shutdown_is_either_refused_or_completed(executor):
    accepted = []

    def flood():
        with pytest.raises(RuntimeError, match="after shutdown"):
            for _ in range(100_000):
                accepted.append(executor.submit(abs, -1))

    with standard.ThreadPoolExecutor(4) as threads:
        floods = [threads.submit(flood) for _ in range(4)]
        wait_for(lambda: len(accepted) >= 8)
        executor.shutdown()
    assert [each.result() for each in floods] == [None] * 4
    assert {future.result(0) for future in accepted} == {1}


def test_a_result_that_nobody_holds_is_freed(executor):
    result = weakref.ref(executor.submit(set, [1]).result(SLOW))
    executor.submit(abs, -1).result(SLOW)
    assert wait_for(lambda: gc.collect() >= 0 and result() is None, 10)
