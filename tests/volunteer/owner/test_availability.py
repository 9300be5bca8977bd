import subprocess
import sys
import time
from datetime import datetime

import pytest

from broker.common.system import activity
from volunteer.owner import availability, probes
from volunteer.owner.availability import Availability, Observation, Rules
from volunteer.owner.probes import CpuTimes
from volunteer.owner.terms import Terms
from volunteer.owner.timetable import Timetable


def at(day, clock="12:00"):
    number = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].index(day) + 1
    return datetime.fromisoformat(f"2024-01-0{number} {clock}")


@pytest.mark.parametrize(
    ("hours", "days", "moment", "works"),
    [
        (None, None, at("sun", "23:59"), True),
        ("09:00-17:00", None, at("mon", "09:00"), True),
        ("09:00-17:00", None, at("mon", "17:00"), False),
        ("22:00-07:00", None, at("mon", "06:59"), True),
        ("22:00-07:00", None, at("mon", "21:59"), False),
        ("22:00-07:00, 12:00-13:00", None, at("mon", "12:30"), True),
        ("10pm-12am", None, at("mon", "23:59"), True),
        ("10pm-12am", None, at("tue", "00:00"), False),
        ("00:00-24:00", "mon", at("tue", "00:00"), False),
        (None, "mon-fri,sun", at("sat"), False),
        (None, "mon-fri,sun", at("sun"), True),
        (None, "Friday-Monday", at("mon"), True),
        (None, "weekends", at("fri"), False),
        ("22:00-07:00", "mon-fri", at("sat", "03:00"), True),
        ("22:00-07:00", "mon-fri", at("mon", "03:00"), False),
    ],
)
def test_hours_and_days_decide_and_a_night_belongs_to_the_day_it_starts(hours, days, moment, works):
    reason = Rules(Terms(hours=hours, days=days)).on_observation(Observation(0, moment))
    assert reason == (None if works else "outside its hours")


def test_a_battery_stops_work_unless_the_owner_allows_it():
    unplugged = Observation(0, at("mon"), on_battery=True)
    assert Rules(Terms()).on_observation(unplugged) == "on battery"
    assert Rules(Terms(on_battery=True)).on_observation(unplugged) is None


def story(loads, limit=50):
    """One letter for each second's load: working or busy."""
    rules = Rules(Terms(busy_above=limit))
    seen = (Observation(second, at("mon"), others_cpu=load) for second, load in enumerate(loads))
    return "".join("b" if rules.on_observation(observation) else "w" for observation in seen)


def test_a_short_burst_of_other_work_stops_nothing():
    assert story([90, 90, 90, 10, 90, 90, 90, 10]) == "w" * 8


def test_lasting_load_stops_work_until_a_lasting_calm():
    assert story([90] * 4 + [10] * 12) == "www" + "b" * 11 + "ww"


def test_neither_a_lull_nor_load_just_under_the_limit_resumes_work():
    assert story([90] * 4 + [10] * 5 + [90] + [10] * 5 + [45] * 20)[3:] == "b" * 32


def test_an_unknown_load_changes_nothing():
    assert story([90, None, 90, 90, None]) == "wwwbb"


def test_load_is_ignored_by_default():
    assert story([100] * 9, limit=None) == "w" * 9


def test_our_own_work_is_not_another_programs():
    assert CpuTimes(total=14, busy=9, ours=5).others_since(CpuTimes(total=10, busy=5, ours=2)) == 25
    assert CpuTimes(total=14, busy=9, ours=1).others_since(CpuTimes(total=10, busy=5, ours=2)) is None


def test_a_grandchilds_time_is_ours_while_it_lives_and_after():
    spin = "import time\nwhile time.process_time() < 0.3: pass\nprint(flush=True); input()"
    command = ["sh", "-c", '"$@"; true', "sh", sys.executable, "-c", spin]
    before = probes.cpu_times().ours
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        assert probes.cpu_times().ours - before > 0.25
        child.communicate(b"\n", timeout=60)
    assert probes.cpu_times().ours - before > 0.25


@pytest.mark.parametrize(
    ("supplies", "on_battery"),
    [
        ({}, False),
        ({"BAT0": {"status": "Discharging"}, "AC": {"type": "Mains", "online": "0"}}, True),
        ({"BAT0": {"status": "Discharging"}, "AC": {"type": "Mains", "online": "1"}}, False),
        ({"BAT0": {"status": "Full"}, "BAT1": {"status": "Discharging"}}, True),
        ({"hidpp_battery_0": {"status": "Discharging", "scope": "Device"}}, False),
    ],
    ids=["desktop", "unplugged", "plugged in", "second battery", "wireless mouse"],
)
def test_only_the_machines_own_battery_counts(tmp_path, monkeypatch, supplies, on_battery):
    monkeypatch.setattr(sys, "platform", "linux")
    for name, files in supplies.items():
        (tmp_path / name).mkdir()
        for file, text in files.items():
            (tmp_path / name / file).write_text(f"{text}\n")
    assert activity.on_battery(tmp_path) is on_battery


def test_the_reason_follows_the_machine(monkeypatch):
    monkeypatch.setattr(availability, "PROBE_INTERVAL", 0)
    monkeypatch.setattr(activity, "on_battery", iter([False, True, False]).__next__)
    machine = Availability(Terms(busy_above=100))
    assert [machine.reason() for _ in range(3)] == [None, "on battery", None]


def test_it_works_only_once_keyboard_and_mouse_have_rested_for_long_enough():
    def reason(idle_time, **terms):
        return Rules(Terms(**terms)).on_observation(Observation(0, at("mon"), idle_time=idle_time))

    assert reason(599, idle=600) == availability.IN_USE
    assert reason(600, idle=600) is reason(0) is None


@pytest.fixture
def zone():
    """Sets it as the system would, without telling this process."""
    with pytest.MonkeyPatch.context() as patch:
        yield lambda name: patch.setenv("TZ", name)
    time.tzset()


def test_hours_follow_the_machine_into_another_time_zone(zone):
    zone("UTC0")
    time.tzset()
    hour = datetime.now().hour
    terms = Terms(hours=f"{hour}:00-{(hour + 2) % 24}:00", on_battery=True)
    assert Availability(terms).reason() is None
    zone("EAST-6")
    assert Availability(terms).reason() == "outside its hours"


@pytest.mark.parametrize(
    ("hours", "moment", "minutes"),
    [
        ("22:00-02:45", datetime(2026, 10, 25, 2, 30), 15),
        ("22:00-02:45", datetime(2026, 10, 25, 2, 30, fold=1), 15),
        ("02:15-07:00", datetime(2026, 10, 25, 2, 30), 30),
        ("22:00-07:00", datetime(2026, 10, 25, 2, 30, fold=1), 270),
        ("22:00-02:30", datetime(2026, 3, 29, 1, 30), 30),
    ],
)
def test_the_time_left_is_right_when_the_clocks_change(zone, hours, moment, minutes):
    zone("CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    assert Timetable.parse(hours, None).seconds_left(moment) == 60 * minutes
