"""A recall, with its steps in an order that real threads seldom take."""

from collections import defaultdict, deque
from unittest import mock

import pytest

from volunteer.runner.slots import pipeline
from volunteer.runner.slots.child import Key
from volunteer.runner.slots.running import Entry


def test_a_recall_keeps_an_attempt_until_the_replies_that_may_tell_of_its_start_are_read(monkeypatch):
    monkeypatch.setattr(pipeline, "LINUX", True)
    child = mock.Mock(**{"permits.take_back.return_value": 0, "has_sent_more.side_effect": [True, False]})
    changed = mock.Mock(wait_for=lambda condition, timeout: condition())
    remaining = []

    def interrupt():
        sent.caught_up()
        remaining.append(len(sent))

    sent = pipeline.Pipeline(changed, interrupt)
    sent.fill(deque(Entry(defaultdict(bytes), mock.Mock()) for _ in range(2)), child)
    sent.recall()
    assert remaining == [1, 0]


@pytest.mark.parametrize("field", Key._fields[3:])
def test_an_attempt_that_needs_another_runner_is_not_sent_behind_the_last(field):
    assert pipeline._kind(defaultdict(bytes)) != pipeline._kind(defaultdict(bytes, {field: True}))
