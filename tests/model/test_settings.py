import os
import re
from pathlib import Path

import pytest

from broker.common.errors import InputError
from broker.model.home import broker_home
from broker.model.options import OPTION_NAMES, Options
from broker.model.settings import Defaults, Settings, load_settings


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for variable in [name for name in os.environ if name.startswith("BROKER_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("BROKER_HOME", str(tmp_path))
    return tmp_path


def test_the_home_is_in_the_users_data_folder_unless_named(home, monkeypatch):
    assert broker_home() == home
    monkeypatch.delenv("BROKER_HOME")
    assert broker_home().parts[-2:] == ("fog-broker", "broker")


def test_nothing_needs_setting():
    settings = load_settings(None, {"port": None})
    assert settings == Settings()
    assert (settings.host, settings.policy) == ("127.0.0.1", "min-v-plus")
    assert settings.defaults.options() == Options()
    usual = Options().resolved()
    assert (usual.qos, usual.penalty, usual.retries, usual.on_late) == (95, 0.3, 3, "run")


def test_every_option_can_have_a_default_but_those_that_only_a_submitter_can_know():
    needs = (
        "secrets",
        "initializer",
        "initargs",
        "conda",
        "data",
        "resources",
        "gpus",
        "gpu_memory",
        "cache",
    )
    assert tuple(Defaults.model_fields) == tuple(name for name in OPTION_NAMES if name not in needs)


def test_flags_beat_the_environment_which_beats_the_file(home, monkeypatch):
    (home / "settings.yaml").write_text("port: 1\ngateway_port: 2\nlimits: {tasks: 3, payload: 1GB}")
    monkeypatch.setenv("BROKER_PORT", "10")
    monkeypatch.setenv("BROKER_GATEWAY_PORT", "20")
    monkeypatch.setenv("BROKER_LIMITS_TASKS", "3e1")
    monkeypatch.setenv("BROKER_SANDBOX", "no")
    settings = load_settings(None, {"port": 0, "gateway_port": None})
    assert (settings.port, settings.gateway_port, settings.sandbox) == (0, 20, False)
    assert (settings.limits.tasks, settings.limits.payload) == (30, 1000)


def test_a_named_file_beats_the_variable_which_beats_the_home(home, monkeypatch):
    for name in ("settings", "variable", "flag"):
        (home / f"{name}.yaml").write_text(f"address: {name}")
    assert load_settings(None, {}).address == "settings"
    monkeypatch.setenv("BROKER_CONFIG", str(home / "variable.yaml"))
    assert load_settings(None, {}).address == "variable"
    assert load_settings(home / "flag.yaml", {}).address == "flag"


def test_setting_one_price_keeps_the_others(home, monkeypatch):
    (home / "settings.yaml").write_text("prices: {cloud: {cpu_price: 2}}")
    monkeypatch.setenv("BROKER_PRICES_CLOUD_MEMORY_PRICE", "0")
    prices = load_settings(None, {}).prices
    assert dict(prices.of("cloud")) == {
        "cpu_price": 2,
        "memory_price": 0,
        "bandwidth_price": 0.075,
        "gpu_price": 15.5,
    }
    assert dict(prices.of("fog")) == {
        "cpu_price": 0.35,
        "memory_price": 0.02,
        "bandwidth_price": 0.015,
        "gpu_price": 3.5,
    }


def test_null_in_the_environment_clears_what_the_file_set(home, monkeypatch):
    (home / "settings.yaml").write_text("defaults: {deadline: 2s}")
    monkeypatch.setenv("BROKER_DEFAULTS_DEADLINE", "null")
    assert load_settings(None, {}).defaults.deadline is None


def test_tls_files_are_relative_to_the_file_and_come_as_a_pair(home, monkeypatch):
    (home / "settings.yaml").write_text("tls_certificate: tls/cert.pem")
    with pytest.raises(InputError, match="tls_certificate is set but tls_key is not"):
        load_settings(None, {})
    monkeypatch.setenv("BROKER_TLS_KEY", "key.pem")
    settings = load_settings(None, {})
    assert (settings.tls_certificate, settings.tls_key) == (home / "tls/cert.pem", Path.cwd() / "key.pem")


def test_an_error_names_where_the_value_came_from(home, monkeypatch):
    with pytest.raises(InputError, match=r"^--gateway-port: .*65535"):
        load_settings(None, {"gateway_port": 70000})
    with pytest.raises(InputError, match="both 8471"):
        load_settings(None, {"port": 8471})
    with pytest.raises(InputError, match="no such file"):
        load_settings(home / "absent.yaml", {})
    monkeypatch.setenv("BROKER_DEFAULTS_QOS", "101")
    with pytest.raises(InputError, match=r"^BROKER_DEFAULTS_QOS: .*from 0 to 100"):
        load_settings(None, {})
    (home / "settings.yaml").write_text("port: 1\npolcy: min-v")
    with pytest.raises(InputError, match="line 2: unknown key 'polcy'; did you mean 'policy'"):
        load_settings(None, {})


def printed_defaults():
    for row in re.findall(r"^\| (`.*)", (Path(__file__).parents[2] / "docs/settings.md").read_text(), re.M):
        names, *values = row.split(" | ")
        for name in re.findall(r"`(.+?)`", names):
            if name.endswith("_price"):
                yield from ((f"prices.fog.{name}", values[0]), (f"prices.cloud.{name}", values[1]))
            else:
                yield name, values[0]


def test_the_defaults_as_the_manual_prints_them_are_the_defaults(home, monkeypatch):
    printed = dict(printed_defaults())
    assert {"address", "defaults.tier", "prices.fog.cpu_price", "limits.tasks"} <= set(printed)
    (home / "settings.yaml").write_text("\n".join(f"{name}: {value}" for name, value in printed.items()))
    assert load_settings(None, {}) == Settings()
    (home / "settings.yaml").write_text("address: a\ndefaults: {tier: fog, work: 5}")
    for name, value in printed.items():
        monkeypatch.setenv(f"BROKER_{name.upper().replace('.', '_')}", value)
    assert load_settings(None, {}) == Settings()
    assert load_settings(None, {"address": "None"}) == Settings()


def test_dotted_and_nested_keys_may_be_mixed(home):
    (home / "settings.yaml").write_text("Limits.Tasks: 3\nlimits: {output: 1}\nprices: {fog.cpu_price: 2}")
    settings = load_settings(None, {})
    assert (settings.limits.tasks, settings.limits.output, settings.prices.fog.cpu_price) == (3, 1, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("limits.tasks: 4", "'limits.tasks' is given under 'limits' too"),
        ("limits.payload: lots", "limits.payload: 'lots' is not a size"),
        ("limits.paylod: 1", "limits: unknown key 'paylod'; did you mean 'payload'"),
        ("prices.fog.cpu_price: -1", "prices.fog.cpu_price: '-1' is negative"),
        ("host: none", "host: must be a name, not 'none'"),
        ("ray_address: false", "ray_address: must be a name, not 'false'"),
        ("retention: none", "retention: 'none' is not a duration"),
    ],
)
def test_a_bad_setting_is_refused_with_its_line(home, line, message):
    (home / "settings.yaml").write_text(f"limits: {{tasks: 3}}\n{line}\n")
    with pytest.raises(InputError, match=re.escape(f"line 2: {message}")):
        load_settings(None, {})


def test_the_variables_that_announce_a_kubernetes_service_are_not_settings(home, monkeypatch):
    (home / "settings.yaml").write_text("port: 9000")
    monkeypatch.setenv("BROKER_PORT", "tcp://10.0.0.5:8470")
    monkeypatch.setenv("BROKER_GATEWAY_PORT", "tcp://10.0.0.6:8471")
    assert load_settings(None, {}) == Settings(port=9000)


def test_the_manual_names_every_setting_and_its_example_loads(home):
    manual = (Path(__file__).parents[2] / "docs/settings.md").read_text()
    schema, renting = (
        Settings.model_json_schema(),
        (Path(__file__).parents[2] / "docs/renting.md").read_text(),
    )
    assert [
        name for name in schema["$defs"].pop("ProviderSettings")["properties"] if f"`{name}`" not in renting
    ] == []
    for section in [schema, *schema["$defs"].values()]:
        for name, field in section["properties"].items():
            assert field["description"]
            assert re.search(rf"[`.]{name}[`.]", manual), name
    (home / "settings.yaml").write_text(manual.split("```yaml")[1].split("```")[0])
    assert load_settings(None, {}) != Settings()


SLURM = "name: a, kind: slurm, slots: 1, price_per_hour: 0"


def test_a_providers_commands_run_beside_the_file_that_names_them(home):
    commands = "start: ./start --now, stop: [./stop, 010], list: ls"
    text = f"providers: [{{name: a, kind: command, slots: 1, memory: 2GB, price_per_hour: 1, {commands}}}]"
    (home / "settings.yaml").write_text(text)
    [one] = load_settings(None, {}).providers
    assert (one.folder, one.start, one.stop, one.memory) == (
        home,
        ("./start", "--now"),
        ("./stop", "010"),
        2000,
    )


@pytest.mark.parametrize(
    ("providers", "message"),
    [
        ("{name: a, kind: slurm, slots: 1}", "'price_per_hour' is missing"),
        ("{name: a, kind: command, price_per_hour: 1, slots: 1, start: x}", "needs list and memory and stop"),
        (f"{{{SLURM}, region: eu}}", "region is not for a provider of the kind slurm"),
        (f"{{{SLURM}, arguments: [-Jmine]}}", "-J cannot be given"),
        (
            "{name: a, kind: ec2, price_per_hour: 1, instance_type: x, request: {MaxCount: 9}}",
            "MaxCount cannot",
        ),
        (f"{{{SLURM}}}, {{{SLURM}}}", "two providers are named a"),
    ],
)
def test_a_provider_that_could_not_work_is_refused(home, providers, message):
    (home / "settings.yaml").write_text(f"providers: [{providers}]")
    with pytest.raises(InputError, match=message):
        load_settings(None, {})
