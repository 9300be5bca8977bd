"""Other libraries, unchanged, with a client where they would have a pool of their own."""

import asyncio
import os
import time

import numpy as np
import pytest

from broker import InputError, Task
from harness.pool import wait_for

SLOW = 60


@pytest.fixture
def new_tasks(pool):
    """The records of the tasks that have been submitted since the test began."""

    def batches():
        return [batch["id"] for batch in pool.api("GET", "/v1/batches", params={"limit": 100}).json()]

    def tasks():
        paths = [f"/v1/batches/{batch}/report" for batch in batches() if batch not in before]
        return [task for path in paths for task in pool.api("GET", path).json()["tasks"]]

    before = set(batches())
    return tasks


@pytest.fixture
def joblib():
    import joblib

    import broker.joblib  # noqa: F401

    return joblib


def test_asyncio_awaits_results_and_errors_and_its_timeout_cancels_a_waiting_task(client, new_tasks):
    async def main():
        run = asyncio.get_running_loop().run_in_executor
        assert await asyncio.gather(*(run(client, pow, n, 2) for n in range(5))) == [0, 1, 4, 9, 16]
        with pytest.raises(ZeroDivisionError):
            await run(client, divmod, 1, 0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run(client.options(memory="900GB"), abs, -1), 0.01)

    asyncio.run(asyncio.wait_for(main(), SLOW))
    assert new_tasks()[0]["state"] == "cancelled"


def test_scipy_finds_the_same_minimum_on_volunteers_as_it_does_alone(client, new_tasks):
    from scipy.optimize import differential_evolution

    def search(workers):
        options = {"updating": "deferred", "maxiter": 3, "popsize": 4, "polish": False, "rng": 1}
        return differential_evolution(lambda x: (x**2).sum(), [(-5, 5)] * 2, workers=workers, **options)

    found, alone = search(client.map), search(map)
    assert (found.x.tolist(), found.fun) == (alone.x.tolist(), alone.fun)
    assert len(new_tasks()) == found.nfev


def test_dask_computes_a_graph_on_volunteers_and_raises_its_errors(client):
    import dask

    squares = [dask.delayed(pow)(n, 2) for n in range(6)]
    total, process = dask.compute(dask.delayed(sum)(squares), dask.delayed(os.getpid)(), scheduler=client)
    assert total == 55 and process != os.getpid()
    with pytest.raises(ZeroDivisionError):
        dask.compute(dask.delayed(divmod)(1, 0), scheduler=client.options(deadline="1min"))


def test_a_grid_search_gives_the_same_scores_on_volunteers_as_it_does_alone(joblib, client, new_tasks):
    from sklearn.datasets import load_iris
    from sklearn.model_selection import GridSearchCV
    from sklearn.svm import SVC

    def scores():
        search = GridSearchCV(SVC(), {"C": [0.01, 0.1, 1]}, cv=3).fit(*load_iris(return_X_y=True))
        return search.cv_results_["mean_test_score"].tolist()

    with joblib.parallel_config(backend="broker"):
        on_volunteers = scores()
    assert on_volunteers == scores()
    assert {(task["function"].rpartition(".")[2], task["state"]) for task in new_tasks()} == {
        ("_fit_and_score", "succeeded")
    }


def test_joblib_keeps_the_order_and_gives_its_tasks_the_executors_options(joblib, client, new_tasks):
    with joblib.parallel_config(backend="broker", client=client.options(tier="cloud", deadline=500)):
        assert joblib.Parallel()(joblib.delayed(round)(n / 8, ndigits=1) for n in range(20)) == [
            round(n / 8, 1) for n in range(20)
        ]
    assert {(task["node"], task["deadline"]) for task in new_tasks()} == {("cloud-1", 500)}


def test_an_array_that_joblibs_calls_share_travels_once_to_a_node(joblib, client, new_tasks):
    data = np.random.default_rng().random(500_000)
    with joblib.parallel_config(backend="broker", client=client.options(tier="cloud")):
        assert joblib.Parallel()(joblib.delayed(np.take)(data, n) for n in range(6)) == list(data[:6])
    assert sum(task["input"] for task in new_tasks()) == pytest.approx(data.nbytes / 1e6, rel=0.1)


def test_an_error_under_joblib_is_raised_and_stops_the_other_calls(joblib, client, new_tasks):
    calls = [joblib.delayed(time.sleep)(600), joblib.delayed(int)("ten")]
    with joblib.parallel_config(backend="broker"), pytest.raises(ValueError, match="ten"):
        joblib.Parallel()(calls)
    wait_for(lambda: sorted(task["state"] for task in new_tasks()) == ["cancelled", "failed"])
    with pytest.raises(InputError, match="must be a Client"):
        joblib.parallel_config(backend="broker", client="broker.example.org")


def test_a_report_is_a_table_in_a_notebook_and_a_frame_in_one_line(client):
    import pandas

    batch = client.submit_batch([Task(divmod, (1, n), deadline="10min") for n in range(3)])
    assert batch.wait(SLOW)
    report = batch.report()
    frame = report.to_pandas()
    assert frame["state"].tolist() == ["failed", "succeeded", "succeeded"]
    assert frame.filter(like="_cost").to_numpy().sum() == pytest.approx(report.total_cost)
    assert frame.equals(pandas.DataFrame(report.tasks))
    shown = report._repr_html_()
    assert shown.count("<table") == 2 and "ZeroDivisionError" in shown
    assert all(f"<td>{future.id}</td>" in shown for future in batch.futures)
