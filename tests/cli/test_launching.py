"""A broker as a service manager or a container launches it."""

import re
import signal
import socket
import time
from types import SimpleNamespace

import httpx
import pytest
from typer.testing import CliRunner

from broker.cli import links
from broker.cli.main import app
from broker.client import connection
from broker.common.programs.state_files import is_locked
from harness.pool import wait_for


def test_an_invitation_waits_for_a_broker_that_has_yet_to_take_its_home(fresh, monkeypatch):
    """The command's own waiting launches the broker, so it cannot have found one there from the start."""
    skipped = 0.0

    def sleep(seconds):
        nonlocal skipped
        if skipped < 10:
            skipped += seconds
        elif "broker" not in fresh.processes:
            fresh.spawn("broker", "broker", "start", "--port", 0, "--gateway-port", 0)
            wait_for(lambda: is_locked(fresh.home), 120, "the broker to take its home")
        else:
            time.sleep(seconds)

    clock = SimpleNamespace(sleep=sleep, monotonic=lambda: time.monotonic() + skipped)
    monkeypatch.setattr(connection, "time", clock)
    done = CliRunner().invoke(app, ["invite"], env={"BROKER_HOME": str(fresh.home), "BROKER_TICKET": None})
    assert done.exit_code == 0, done.exception
    assert done.stdout.startswith("fog1_")


def test_systemd_is_told_once_the_broker_answers(fresh, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")  # an abstract name of the kernel's choice
        manager.settimeout(120)
        name = "@" + manager.getsockname()[1:].decode()
        fresh.spawn("broker", "broker", "start", "--port", 0, "--gateway-port", 0, NOTIFY_SOCKET=name)
        assert manager.recv(100) == b"READY=1"
    assert fresh.api("GET", "/v1/broker").status_code == 200


def test_a_containers_links_work_through_a_published_port(network, fresh):
    """The port's traffic comes from another host's address, as it does from Docker's bridge."""
    container, outside = network.host("container"), network.host("outside")
    with container.inside():
        fresh.start_broker("--host", "0.0.0.0", "--address", container.address, container="podman")
        printed = re.findall(r"\S+/sign-in\S+", fresh.log("broker"))
        again, named = (
            fresh.run("broker", "dashboard", *flags, container="podman").stdout.strip()
            for flags in ([], ["--address", container.address])
        )
    assert printed[0].replace("127.0.0.1", container.address) == printed[1]
    assert again.startswith("https://127.0.0.1:")
    with outside.inside():
        for link in (printed[1], again.replace("127.0.0.1", container.address), named):
            assert httpx.get(link, verify=False, trust_env=False, timeout=60).status_code == 200


def test_it_stops_quietly_and_then_warns_if_its_volunteers_could_not_come_back(network, fresh):
    head, desk = network.host("head"), network.host("desk")
    with head.inside():
        ticket = fresh.start_broker("--host", "0.0.0.0", "--address", head.address).ticket(guest=True)
    with desk.inside():
        fresh.spawn("desk", "volunteer", "join", ticket, "--name", "desk", "--cores", 1, "--on-battery")
    with head.inside():
        fresh.wait_ready("desk")
        assert fresh.stop("broker", signal.SIGINT) == 0
        assert "Traceback" not in fresh.log("broker") and "cannot come back" not in fresh.log("broker")
        assert "1 volunteer elsewhere cannot come back without --host" in fresh.start_broker().log("broker")


def test_outside_a_container_the_local_link_needs_no_certificate(monkeypatch):
    monkeypatch.setattr(links, "CONTAINER_MARKS", ())
    monkeypatch.setattr(links, "_listens_afar", lambda port: True)
    for name in ("container", "KUBERNETES_SERVICE_HOST"):
        monkeypatch.delenv(name, raising=False)
    assert links.local_origin(8470) == "http://127.0.0.1:8470"


@pytest.mark.parametrize("address", ["localhost:9470", "[::1]:9470"])
def test_a_link_can_name_another_port(lobby, address):
    assert lobby.run("broker", "dashboard", "--address", address).stdout.startswith(
        f"https://{address}/sign-in?"
    )


def test_an_address_that_is_no_host_is_refused(fresh):
    done = fresh.run("broker", "dashboard", "--address", "http://localhost/", check=False)
    assert done.returncode == 2 and "--address must be like" in done.stderr
