import os
import re

import pytest

from broker.common.errors import InputError
from volunteer.owner.terms import Terms, load_terms


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("VOLUNTEER_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def from_file(tmp_path):
    def load(text, **flags):
        (tmp_path / "terms.yaml").write_text(text)
        return load_terms(tmp_path / "terms.yaml", flags)

    return load


def test_the_defaults_protect_the_owner():
    terms = load_terms(None, {})
    assert (terms.sandbox, terms.on_battery, terms.install) == (True, False, "wheels")
    assert (terms.cpu_share, terms.disk, terms.grace) == (100, 10_000, 10)


def test_flags_beat_variables_which_beat_the_file(from_file, monkeypatch):
    monkeypatch.setenv("VOLUNTEER_CORES", "2")
    monkeypatch.setenv("VOLUNTEER_MEMORY", "2GB")
    terms = from_file("{cores: 1, memory: 1GB, disk: 1GB, on_battery: yes}", cores=3, memory=None)
    assert (terms.cores, terms.memory, terms.disk, terms.on_battery) == (3, 2000, 1000, True)


def test_a_false_flag_counts_as_given(from_file):
    assert not from_file("allow_pip: true", allow_pip=False).allow_pip


def test_hours_and_days_may_be_lists(from_file):
    terms = from_file("hours:\n- 22:00-07:00\n- 12:00-13:00\ndays: [sat, sun]\nname: 007")
    assert (terms.hours, terms.days, terms.name) == ("22:00-07:00,12:00-13:00", "sat,sun", "007")


@pytest.mark.parametrize(("text", "wanted"), [("landlock", True), ("bubblewrap", True), ("false", False)])
def test_the_sandbox_variable_may_name_a_kind(monkeypatch, text, wanted):
    monkeypatch.setenv("VOLUNTEER_SANDBOX", text)
    assert load_terms(None, {}).sandbox is wanted


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("cpu_share", 0.5, "write 50% or 0.5%"),
        ("cpu_share", "0.5", "write 50% or 0.5%"),
        ("cpu_share", "0%", "above 0%"),
        ("busy_above", "150%", "at most 100%"),
        ("cores", "0", "greater than or equal to 1"),
        ("cores", "1.5", "whole number"),
        ("memory", "lots", "not a size"),
        ("cpu_price", "-1", "negative"),
        ("tier", "edge", "'fog' or 'cloud'"),
        ("hours", "25:00-07:00", "like 22:00-07:00"),
        ("hours", "9:00", "like 22:00-07:00"),
        ("hours", "9:00-9:00", "00:00-24:00"),
        ("days", "mon-fry", "like mon-fri,sun"),
        ("days", "", "like mon-fri,sun"),
    ],
)
def test_a_bad_flag_is_named_in_one_line(flag, value, message):
    with pytest.raises(InputError, match=f"^--{flag.replace('_', '-')}: .*{re.escape(message)}.*$"):
        load_terms(None, {flag: value})


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("VOLUNTEER_GRACE", "soon")
    with pytest.raises(InputError, match=r"^VOLUNTEER_GRACE"):
        load_terms(None, {})


def test_a_misspelt_key_gets_its_line_and_a_suggestion(from_file):
    with pytest.raises(InputError, match=r"line 2: .*did you mean 'memory'"):
        from_file("cores: 2\nmemroy: 1GB")


def test_terms_survive_being_stored():
    terms = load_terms(None, {"cpu_share": "0.5%", "hours": "10pm-7am", "memory": "1.5GB"})
    assert Terms.model_validate_json(terms.model_dump_json()) == terms
