"""The other network tests prove nothing unless the hosts behave as they claim to."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from harness import hosts, ordinary

SERVER = """
import socket
server = socket.create_server(("", 9000))
print(flush=True)
while True:
    with server.accept()[0] as peer:
        while peer.recv(1 << 20):
            pass
"""
CLIENT = """
import json, socket, struct, sys, time
began = time.monotonic()
with socket.create_connection((sys.argv[1], 9000), timeout=float(sys.argv[3])) as peer:
    peer.sendall(bytes(int(sys.argv[2])))
    peer.shutdown(socket.SHUT_WR)
    peer.recv(1)
    info = peer.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 160)
(least,) = struct.unpack_from("I", info, 148)
print(json.dumps({"seconds": time.monotonic() - began, "round_trip": least / 1e6}))
"""


def send(source, target, size=0, patience=30):
    done = source.run([sys.executable, "-c", CLIENT, target.address, str(size), str(patience)])
    return json.loads(done.stdout) if done.returncode == 0 else None


@pytest.fixture(scope="module")
def pair(network):
    pair = network.host("open"), network.host("closed", ordinary_user=True)
    for host in pair:
        host.popen([sys.executable, "-c", SERVER], stdout=subprocess.PIPE).stdout.readline()
    pair[1].drop_inbound()
    return pair


def test_a_host_that_drops_inbound_connections_can_still_call_out(pair):
    server, laptop = pair
    assert send(laptop, server)
    assert not send(server, laptop, patience=0.3)


def test_a_cut_link_carries_nothing_until_it_is_healed(pair):
    server, laptop = pair
    laptop.cut()
    assert not send(laptop, server, patience=0.3)
    laptop.heal()
    assert send(laptop, server)


def test_a_delayed_link_has_that_round_trip_and_counts_its_bytes(pair):
    server, laptop = pair
    laptop.delay(0.1)
    _, before = laptop.traffic()
    assert send(laptop, server, 5_000_000)["round_trip"] >= 0.1
    assert 5e6 < laptop.traffic()[1] - before < 5.5e6
    laptop.delay(0)
    assert send(laptop, server)["round_trip"] < 0.1


def test_a_capped_link_is_no_faster_than_its_rate(pair):
    server, laptop = pair
    laptop.delay(0, rate=2)
    assert send(laptop, server, 1_000_000)["seconds"] >= 0.5
    laptop.delay(0)


def test_the_ordinary_user_can_run_the_project_and_write_at_home(pair):
    code = "import os, volunteer; open('note', 'w').close(); print(os.getuid())"
    assert pair[1].run([sys.executable, "-c", code]).stdout == f"{ordinary.USER}\n"


def test_closing_a_network_leaves_no_process_namespace_or_folder(network):
    with hosts.Network() as other:
        alone = other.loopback_only("alone")
        assert [link["ifname"] for link in json.loads(alone.ip("link show up"))] == ["lo"]
        orphan = alone.run(["sh", "-c", "sleep 600 >/dev/null 2>&1 & echo $!"]).stdout.strip()
    assert not Path(f"/proc/{orphan}/ns/net").exists()
    assert not Path("/run/netns", alone.name).exists()
    assert not other.folder.exists()
