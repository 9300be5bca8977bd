"""A runner times its own loading and saving by a clock that goes on while it is suspended."""

from unittest import mock

import pytest

from volunteer.runner import running
from volunteer.runner.protocol import Reply


@pytest.fixture
def job(monkeypatch):
    """Ten seconds in, it was suspended for ten minutes, and has since run for one second."""
    monkeypatch.setattr(running, "time", mock.Mock(**{"monotonic.side_effect": [1, 11, 611, 612]}))
    job = running.Running({"id": 1, "checkpoint_every": 5.0}, mock.Mock(), mock.Mock())
    job.suspend()
    job.resume()
    return job


def test_a_suspension_while_loading_is_no_part_of_the_load_time(job):
    outcome = job.outcome(Reply(load_time=610.5))
    assert (outcome["run_time"], outcome["load_time"]) == (11, 10.5)


def test_a_suspension_while_saving_does_not_put_off_the_next_checkpoint(job):
    job.saved_checkpoint(Reply("checkpoint", load_time=602.0))
    job.checkpoint_fetched()
    due = 612 + 2 / running.SAVING_SHARE
    for now in (due - 1, due + 1):
        job.ask_for_checkpoint(now)
        assert job.child.ask_for_checkpoint.called == (now > due)
