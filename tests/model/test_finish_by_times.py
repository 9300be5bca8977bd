import time as clock
from datetime import UTC, date, datetime, time, timedelta

import pytest

from broker.common.errors import InputError
from broker.model.finish_by import parse_finish_by, seconds_left

HOUR = 3600


@pytest.fixture(autouse=True)
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        clock.tzset()
        yield
    clock.tzset()


def left(value, now=datetime(2030, 1, 15, 12)):
    return seconds_left(parse_finish_by(value, now), now)


@pytest.mark.parametrize(
    ("value", "hours"),
    [
        *((value, 1.5) for value in ("1h30m", "90 min", 5400, "5400", timedelta(minutes=90))),
        *((value, 6) for value in ("18:00", "6pm", " 6:00 P.M. ", "6.00pm", time(18), "2030-01-15 18:00")),
        *((value, 7) for value in (time(18, tzinfo=UTC), "2030-01-15T18:00Z", datetime(2030, 1, 15, 19))),
        *((value, 12) for value in ("12am", "0:00", "midnight")),
        *((value, 24) for value in ("12pm", "noon")),
        ("06:00", 18),
    ],
)
def test_a_duration_or_the_next_such_time(value, hours):
    assert left(value) == hours * HOUR


def test_a_night_when_the_clocks_go_forward_is_an_hour_shorter():
    assert left("08:00", datetime(2030, 3, 30, 20)) == 11 * HOUR


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("6:30", "ambiguous; write 6:30am, 6:30pm or 6h30m"),
        ("18:00:00", "ambiguous"),
        ("2030-10-27 02:30", "the clocks change"),
        ("2030-03-31 02:30", "the clocks change"),
        ("2030-01-15 11:00", "has passed"),
        (date(2030, 1, 16), "no time of day"),
        ("25:00", "not a time of day"),
        ("13pm", "not a time of day"),
        ("soon", "like 10min or 1h30m, or a time like 18:00"),
        (0, "more than 0"),
        (True, "not understood"),
    ],
)
def test_what_is_ambiguous_or_past_is_refused(value, message):
    with pytest.raises(InputError, match=f"^finish_by: .*{message}"):
        left(value)
