import time

import pytest

from broker import Task
from harness.pool import wait_for

PRICE = 1e6


def test_energy_is_charged_to_the_submitter_shown_everywhere_and_earned_by_nobody(fresh):
    fresh.start_broker(BROKER_PRICES_ENERGY=str(PRICE))
    fresh.join("desk", "--watts", "72W", "--cpu-share", "50%", "--cpu-price", 2, "--memory-price", 0)
    batch = fresh.client().submit_batch([Task(time.sleep, (0.2,))])
    assert batch.wait(60)
    report = batch.report()
    seconds = report.nodes[0]["busy_time"]
    kwh = 36 * seconds / 3.6e6
    assert (report.energy, report.tasks[0]["energy"]) == pytest.approx((kwh, kwh))
    assert report.computation_cost == pytest.approx(2 * seconds + PRICE * kwh)
    assert not report.to_dict()["energy_estimated"]

    ledger, earned = fresh.api("GET", "/v1/ledger").json(), 2 * seconds + report.communication_cost
    (volunteer,), (submitter,) = ledger["volunteers"], ledger["submitters"]
    assert (volunteer["amount"], volunteer["energy"]) == pytest.approx((earned, kwh))
    assert (submitter["amount"], submitter["energy_cost"]) == pytest.approx((report.total_cost, PRICE * kwh))
    assert "for energy, which no volunteer earns" in fresh.run("broker", "ledger").stdout

    lines = fresh.api("GET", "/metrics").text.splitlines()
    (joules,) = (line.split()[-1] for line in lines if line.startswith("fog_broker_node_energy_joules_total"))
    assert float(joules) == pytest.approx(36 * seconds)

    wait_for(lambda: fresh.json("volunteer", "status")["tasks"])
    status = fresh.json("volunteer", "status")
    assert (status["earned"], status["energy"]) == pytest.approx((earned, kwh))
    assert "mWh, at 36 W a busy slot\n" in fresh.run("volunteer", "status").stdout
