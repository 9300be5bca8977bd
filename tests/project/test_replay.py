import pytest

from benchmarks.replay import read_jobs, to_scenario


@pytest.mark.parametrize("load", [0.4, 1.3])
def test_a_log_is_replayed_at_the_load_asked_for_with_deadlines_by_the_stated_rule(tmp_path, load):
    (tmp_path / "log.swf").write_text("; Version: 2.2\n1 10 -1 100\n2 15 -1 0\n3 20 -1 300\n\n4 50 -1 200\n")
    jobs = list(read_jobs(tmp_path / "log.swf"))
    assert jobs == [(10, 100), (20, 300), (50, 200)]
    scenario = to_scenario(jobs, speeds=[5, 10, 20, 40], hosts=4, load=load, seed=0)
    first, second, last = (task.arrival for task in scenario.tasks)
    assert (first, second) == pytest.approx((0, last / 4))
    capacity = last * sum(node.mips for node in scenario.nodes)
    assert sum(task.work for task in scenario.tasks) == pytest.approx(load * capacity)
    assert all(1.5 <= task.deadline / job[1] <= 6 for task, job in zip(scenario.tasks, jobs, strict=True))
