import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import broker
from broker.common.errors import InputError
from broker.scheduling import costs, policies
from broker.scheduling.registry import get_policy, policy_names, warm
from broker.simulation.inputs import read_inputs
from broker.simulation.run import simulate
from tests import docs
from tests.scheduling.problems import SCENARIOS


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, text=True, capture_output=True, **options
    ).stdout


def test_each_policy_is_named_after_its_file():
    assert policy_names() == ["min-ccv", "min-v", "min-v-plus", "random", "round-robin", "tcas"]
    assert [get_policy(name).name for name in policy_names()] == policy_names()


def test_an_unknown_policy_gets_the_likely_fix_and_the_choices():
    with pytest.raises(InputError, match=r"'MinV'. Did you mean 'min-v'\? The policies are min-ccv, "):
        get_policy("MinV")


def test_adding_a_policy_is_the_one_new_file_that_the_docs_show(tmp_path, monkeypatch):
    (example,) = docs.blocks("docs/cost-model.md", "python")
    (tmp_path / example.file).write_text(example.text)
    monkeypatch.setattr(policies, "__path__", [*policies.__path__, str(tmp_path)])
    report = simulate(read_inputs(SCENARIOS / "paper-toy.yaml"), get_policy("fastest"))
    assert {task["node"] for task in report["tasks"]} == {"cloud-1"}


def test_names_costs_and_reports_load_neither_numpy_nor_numba():
    code = """
import sys, broker.report, broker.scheduling.costs, broker.scheduling.registry, broker.cli.simulate
broker.scheduling.registry.policy_names()
print({'numpy', 'numba'} & set(sys.modules))"""
    assert python(code) == "set()\n"


def test_a_warm_policy_has_nothing_left_to_compile():
    code = """
import gc
from numba.core.dispatcher import Dispatcher
from broker.scheduling.registry import get_policy, warm
warm(get_policy('min-v-plus'))
kernels = [k for k in gc.get_objects() if isinstance(k, Dispatcher) and k.targetoptions.get('nogil')]
print({len(k.signatures) for k in kernels if k.__module__.startswith('broker.')})"""
    assert python(code) == "{1}\n"


def test_another_process_loads_the_kernels_from_the_cache():
    warm(get_policy("min-v"))
    code = """
from broker.scheduling.policies import min_v
from broker.scheduling.registry import warm
warm(min_v.POLICY)
print(len(min_v._assign.stats.cache_hits), len(min_v._assign.stats.cache_misses))"""
    assert python(code) == "1 0\n"


def test_a_policy_works_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "broker"
    source = Path(broker.__file__).parent / "scheduling"
    shutil.copytree(source, package / "scheduling", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(source.with_name("common"), package / "common")
    # Files where the cache folders would be, since permissions do not stop root.
    for name in ("__init__.py", "scheduling/__pycache__", "scheduling/policies/__pycache__", "home"):
        (package / name).touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(package / "home"))
    code = "from broker.scheduling import registry as r; r.warm(r.get_policy('random')); print(r.__file__)"
    assert python(code, cwd=tmp_path, env=os.environ | blocked).startswith(str(package))


@pytest.mark.parametrize(("response", "cost"), [(1.0, 0.0), (2.0, 0.0), (2.1, 0.0), (2.3, 3.0)])
def test_only_lateness_beyond_the_tolerance_is_paid_for(response, cost):
    assert costs.violation_cost(response, deadline=2.0, qos=95, penalty=0.3) == pytest.approx(cost, abs=1e-9)
