"""Which terms a join takes, and what it makes of the files that the last one left."""

import asyncio
import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from broker.common.errors import InputError
from broker.common.network.ssh import load_key
from broker.common.network.ticket import Ticket
from volunteer import daemon, joining
from volunteer.link import Address, Disconnected, Link, Refused
from volunteer.link.connecting import WRONG_KEY
from volunteer.owner import identity
from volunteer.owner.extras import Extras
from volunteer.owner.home import Home, enrolled
from volunteer.owner.identity import Identity
from volunteer.owner.terms import Terms

TICKET = Ticket("volunteer", "127.0.0.1", 1, "pin", "secret")


@pytest.fixture
def join(tmp_path, monkeypatch):
    """Joins a broker that welcomes anyone, and returns the terms."""
    for name in [name for name in os.environ if name.startswith("VOLUNTEER_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("VOLUNTEER_HOME", str(tmp_path))
    monkeypatch.setenv("VOLUNTEER_SANDBOX", "false")
    monkeypatch.setattr(joining, "lock", lambda folder: folder.mkdir(exist_ok=True) or 0)
    offered = []

    class Welcomed:
        is_rented = False

        def __init__(self, home, terms, address, kind, extras, on_welcome, say, trial):
            offered.append(terms)
            on_welcome(address)

        async def run(self):
            pass

    def run(ticket=None, config=None, **flags):
        joining.join_broker(ticket and ticket.encode(), flags, config)
        return offered.pop()

    monkeypatch.setattr(joining, "Daemon", Welcomed)
    run(TICKET, name="desk", cores=2, days="sun")
    return run


@pytest.mark.parametrize(
    ("ticket", "flags", "cores", "days"),
    [
        (None, {}, 2, "sun"),
        (None, {"cores": 1}, 1, "sun"),
        (replace(TICKET, secret="new"), {}, 2, "sun"),
        (replace(TICKET, secret="new"), {"name": "desk"}, 2, "sun"),
        (replace(TICKET, pin="another broker"), {}, None, None),
        (TICKET, {"cores": 1}, 1, None),
    ],
)
def test_terms_are_kept_unless_the_owner_states_new_ones(join, ticket, flags, cores, days):
    for terms in (join(ticket, **flags), join()):
        assert (terms.cores, terms.days) == (cores, days)


def test_a_file_replaces_earlier_flags_and_is_read_again_at_each_join(join, tmp_path):
    (file := tmp_path / "terms.yaml").write_text("cores: 3")
    assert join(config=file).days is None
    file.write_text("cores: 4")
    assert join().cores == 4


@pytest.mark.parametrize(("memory", "warned"), [("4", True), ("4GB", False)])
def test_an_owner_who_may_have_meant_gigabytes_is_told(join, capsys, memory, warned):
    join(memory=memory)
    assert ("Few tasks fit in 4 MB" in capsys.readouterr().out) == warned


def test_a_variable_beats_a_remembered_flag(join, monkeypatch):
    monkeypatch.setenv("VOLUNTEER_CORES", "1")
    assert join().cores == 1


@pytest.mark.parametrize("text", ["", "[]", '{"format": "one"}', '{"format": 1}'])
def test_a_damaged_enrolment_is_named(join, text):
    (Home("desk").folder / "enrolment.json").write_text(text)
    with pytest.raises(InputError, match=r"enrolment\.json is damaged"):
        join()


def test_an_enrolment_from_a_newer_release_is_refused(join):
    file = Home("desk").folder / "enrolment.json"
    assert json.loads(file.read_text())["format"] == 1
    file.write_text('{"format": 2}')
    with pytest.raises(InputError, match="newer release"):
        join()


def test_a_status_that_a_power_cut_spoilt_is_forgotten(join):
    (Home("desk").folder / "status.json").write_text("")
    assert Home("desk").status() == {}


def test_a_broker_out_of_reach_is_tried_ever_less_often_up_to_a_limit(join, monkeypatch):
    home, waits, said, sleep = Home("desk"), [], [], asyncio.sleep

    async def unreachable(address, key):
        if len(waits) == 20:
            raise daemon.LeaveRequested
        raise Disconnected("cannot reach the broker")

    def note(seconds):
        waits.append(seconds)
        return sleep(0)

    monkeypatch.setattr(Link, "open", unreachable)
    monkeypatch.setattr(asyncio, "sleep", note)
    monkeypatch.setattr(daemon.random, "uniform", max)
    volunteer = daemon.Daemon(
        home, Terms(), Address(TICKET.host, 1, TICKET.pin), None, Extras(), None, said.append
    )
    with pytest.raises(daemon.LeaveRequested):
        asyncio.run(volunteer._stay_joined())
    assert waits == sorted(waits)
    assert waits[0] < 1 and waits[-2:] == [daemon.LONGEST_BACKOFF] * 2
    assert said == ["Cannot reach the broker. Trying again."]


def test_a_damaged_key_is_named(tmp_path):
    (tmp_path / "key").write_text("")
    with pytest.raises(InputError, match="key is damaged"):
        load_key(tmp_path / "key")


# As on a kernel with seccomp but without its filters, or under an emulator.
NO_FILTERS = """
import ctypes, errno, os, struct, sys
prctl = {"x86_64": 157, "aarch64": 167}[os.uname().machine]
steps = [(0x20, 0, 0, 0), (0x15, 0, 3, prctl), (0x20, 0, 0, 16), (0x15, 0, 1, 22)]
steps += [(6, 0, 0, 0x50000 | errno.EINVAL), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
from broker.common.sandbox.landlock import call
call("prctl", 38, 1, 0, 0, 0)
call("prctl", 22, 2, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0)
from volunteer.cli import main
main()
"""


def test_on_a_kernel_that_cannot_filter_a_guest_is_told_what_to_do(lobby):
    ticket = lobby.ticket(guest=True)
    command = [sys.executable, "-c", NO_FILTERS, "join", ticket, "--name", "unfiltered", "--no-sandbox"]
    done = subprocess.run(command, env=lobby.environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and not done.stdout
    assert " ".join(done.stderr.split()).endswith(
        "tasks cannot be kept off the network here (this kernel has no seccomp filters). "
        "Add --network to join anyway: tasks can then reach all that this machine can, your own network too"
    )
    assert "unfiltered" not in lobby.nodes()


def test_on_another_processor_only_those_who_let_tasks_use_the_network_may_join(join, monkeypatch):
    other = os.uname_result((*os.uname()[:4], "riscv64"))
    monkeypatch.setattr(os, "uname", lambda: other)
    guest = replace(TICKET, role="guest")
    for ticket, flags in [(guest, {}), (TICKET, {"network": False})]:
        with pytest.raises(InputError, match=r"needs Linux on x86-64 or ARM64\). Add --network"):
            join(ticket, **flags)
    assert join(TICKET).has_network(guest=False)
    assert join(guest, network=True).has_network(guest=True)
    assert join().network


FIRST = Identity("desk", "id-1", ["aa"])


@pytest.mark.parametrize(
    ("now", "same"),
    [
        (Identity("renamed", "id-1", ["aa", "bb"]), True),
        (Identity("desk", "made at each boot", ["aa"]), True),
        (Identity("0123456789ab"), True),
        (Identity("other", "id-2", []), False),
        (Identity("clone", "id-1", ["bb"]), False),
    ],
)
def test_an_enrolment_on_a_shared_disk_belongs_to_one_machine(join, monkeypatch, now, same):
    Home("desk").enrol(Home("desk").enrolment() | {"machine": FIRST._asdict(), "flags": {"hours": "1-2"}})
    monkeypatch.setattr(identity, "own", lambda: now)
    assert [home.name for home in enrolled()] == ["desk"] * same
    if same:
        return joining.join_broker(None, {}, None)
    with pytest.raises(InputError, match="desk joined from elsewhere"):
        joining.join_broker(None, {}, None)
    with pytest.raises(InputError, match="belongs to the machine desk"):
        joining.join_broker(TICKET.encode(), {"name": "desk"}, None)
    joining.join_broker(TICKET.encode(), {}, None)
    (own,) = enrolled()
    assert own.name != "desk" and own.enrolment()["flags"] == {}


def test_a_container_s_generated_name_says_that_its_machine_id_means_nothing(monkeypatch):
    monkeypatch.setattr(identity.socket, "gethostname", lambda: "0123456789ab")
    assert not identity.own().is_other_than(FIRST)


def test_no_flag_is_shown_with_a_type(fresh):
    for command in (["volunteer", "join"], ["broker", "invite"], ["broker"]):
        shown = fresh.run(*command, "--help").stdout
        assert "--help" in shown and "bool" not in shown.lower()


@pytest.mark.parametrize(("running", "raised"), [(["a task"], Disconnected), ([], Refused)])
def test_a_stranger_at_the_broker_s_address_is_an_outage_while_tasks_run(join, monkeypatch, running, raised):
    async def stranger(address, key):
        raise Refused("it has another key", WRONG_KEY)

    monkeypatch.setattr(Link, "open", stranger)
    volunteer = daemon.Daemon(
        Home("desk"), Terms(), Address(TICKET.host, 1, TICKET.pin), None, Extras(), None, print
    )
    volunteer._agent.running = running
    with pytest.raises(raised, match="another key"):
        asyncio.run(volunteer._join())
