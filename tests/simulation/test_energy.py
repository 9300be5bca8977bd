import pytest

from broker import Report
from broker.scheduling.registry import get_policy
from broker.simulation.export import to_scenario, to_text
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from broker.simulation.scenario import Scenario

NODES = [
    {"name": "tower", "mips": 1000, "cpu_price": 0.001, "watts": "100 W"},
    {"name": "mini", "mips": 1000, "cpu_price": 0.002, "watts": 10},
]
HOUR = {"work": 3_600_000, "deadline": "2h"}


def run(policy, price, task, nodes=NODES):
    return simulate(Scenario(nodes=nodes, tasks=[task], prices={"energy": price}), get_policy(policy))


@pytest.mark.parametrize("policy", ["min-v", "min-v-plus", "min-ccv"])
@pytest.mark.parametrize("task", [HOUR, HOUR | {"arrival": 1}, {"work": 3_600_000}])
@pytest.mark.parametrize(("price", "energy", "cost"), [(0, 0.1, 3.6), (30, 0.1, 6.6), (50, 0.01, 7.7)])
def test_a_task_moves_to_the_frugal_node_once_the_energy_saved_is_worth_it(policy, task, price, energy, cost):
    report = run(policy, price, task)
    assert (report["energy"], report["tasks"][0]["energy"], report["total_cost"]) == pytest.approx(
        (energy, energy, cost)
    )
    assert not report["energy_estimated"]


def test_a_node_that_states_no_watts_has_its_tiers_marked_as_an_estimate_for_each_core():
    report = run("min-v", 0, HOUR | {"cores": 2}, [{"name": "a", "tier": "cloud", "mips": 1000, "slots": 2}])
    assert (report["energy"], report["energy_estimated"]) == (pytest.approx(0.01), True)
    assert "about 10.00 Wh" in str(Report(report))


def test_a_report_saved_as_a_scenario_keeps_watts_and_the_price_of_energy(tmp_path):
    (tmp_path / "again.json").write_text(to_text(to_scenario(run("min-v", 50, HOUR))))
    again = simulate(read_inputs(tmp_path / "again.json"), get_policy("min-v"))
    assert (again["energy"], again["total_cost"]) == pytest.approx((0.01, 7.7))
