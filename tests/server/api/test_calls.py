"""Registered functions, called with JSON as a device would."""

import pytest

MODULE = """
import pathlib, time

def act(how, value=None):
    if how == "array":
        import numpy
        return {"rows": numpy.eye(2), "sum": numpy.float32(2)}
    if how == "hold":
        while not pathlib.Path(value).exists():
            time.sleep(0.01)
    if how == "count":
        with open(value, "a") as file:
            file.write("x")
    return {"divide": lambda: 1 / value, "set": set, "nan": lambda: float("nan"),
            "text": lambda: "x" * value}.get(how, lambda: value)()
"""


def invite(pool, **fields):
    return pool.api("POST", "/v1/invitations", json={"role": "submitter", **fields}).json()


@pytest.fixture(scope="module")
def device(pool, tmp_path_factory):
    """The token of a submitter, on a broker where `act` is registered."""
    folder = tmp_path_factory.mktemp("device")
    (folder / "acts.py").write_text(MODULE)
    pool.run("broker", "register", "act", "acts:act", "--deadline", "1h", "--tier", "cloud", cwd=folder)
    (folder / "acts.py").unlink()
    yield invite(pool)["token"]
    pool.api("DELETE", "/v1/functions/act")


@pytest.fixture
def call(pool, device):
    def post(*args, wait=60, key=None, token=device, **body):
        headers = {"Idempotency-Key": key} if key else {}
        body = {"args": args, **body}
        return pool.api("POST", f"/v1/functions/act/calls?wait={wait}", token, headers, json=body)

    return post


def test_json_goes_in_and_comes_out_with_the_registered_options(pool, call):
    value = {"zoë": [1, 2.5, None, True, "\u2028\x00"], "big": 2**70}
    answer = call("echo", kwargs={"value": value}).json()
    assert (answer["state"], answer["result"], answer["error"]) == ("succeeded", value, None)
    assert (answer["node"], answer["met"]) == ("cloud-1", True)
    assert pool.api("GET", f"/v1/tasks/{answer['id']}").json()["deadline"] == 3600
    assert call("array").json()["result"] == {"rows": [[1, 0], [0, 1]], "sum": 2}


def test_a_calls_own_deadline_replaces_the_registered_one(call):
    answer = call("echo", 1, deadline="0.01ms").json()
    assert (answer["result"], answer["met"]) == (1, False)


def test_an_exception_or_a_result_that_json_cannot_hold_fails_the_call(call):
    assert call("divide", 0).json()["error"] == {"type": "ZeroDivisionError", "message": "division by zero"}
    for how in ("set", "nan"):
        reply = call(how)
        assert (reply.status_code, reply.json()["state"], reply.json()["result"]) == (200, "failed", None)
        assert "JSON" in reply.json()["error"]["message"]


def test_a_large_result_is_fetched_apart(pool, device, call):
    assert call("text", 1_000_000).json()["result"] == "x" * 1_000_000
    answer = call("text", 5_000_000).json()
    assert answer["result"] is None
    assert pool.api("GET", answer["result_url"], device).json() == "x" * 5_000_000


def test_a_call_that_outlasts_the_wait_is_answered_later_and_only_to_its_caller(pool, device, call, tmp_path):
    accepted = call("hold", str(tmp_path / "go"), wait=0)
    (tmp_path / "go").touch()
    assert accepted.status_code == 202 and accepted.json()["state"] in ("waiting", "running")
    place = accepted.headers["location"]
    assert pool.api("GET", f"{place}?wait=60", device).json()["state"] == "succeeded"
    assert pool.api("GET", place, invite(pool)["token"]).status_code == 404


def test_a_repeated_key_makes_one_call_for_each_submitter(pool, call, tmp_path):
    file = tmp_path / "calls"
    first, again = (call("count", str(file), key="reading-1").json() for _ in range(2))
    assert (again, file.read_text()) == (first, "x")
    assert call("echo", 1, key="reading-1").status_code == 422
    assert call("count", str(file), key="reading-1", token=invite(pool)["token"]).json()["id"] != first["id"]


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("not json", 422, "JSON"),
        ("[1]", 422, "object"),
        ('{"args": 1}', 422, "args"),
        ('{"args": [NaN]}', 422, "NaN"),
        ('{"args": ["\\ud800"]}', 422, "JSON"),
        ('{"dedline": 1}', 422, "dedline"),
        ('{"deadline": "soon"}', 422, "deadline"),
        ('{"deadline": [1]}', 422, "deadline"),
        pytest.param("[" * 100_000, 422, "JSON", id="deep"),
        pytest.param(" " * 1_000_001, 413, "at most", id="long"),
    ],
)
def test_a_bad_body_is_refused_and_makes_no_call(pool, device, body, status, words):
    before = len(pool.api("GET", "/v1/batches", device).json())
    reply = pool.api("POST", "/v1/functions/act/calls", device, content=body)
    assert reply.status_code == status and words in reply.json()["detail"]
    assert len(pool.api("GET", "/v1/batches", device).json()) == before


def test_a_revoked_device_and_an_unknown_name_are_refused(pool, device, call):
    lost = invite(pool)
    pool.api("DELETE", f"/v1/members/{lost['name']}").raise_for_status()
    assert call("echo", token=lost["token"]).status_code == 401
    reply = pool.api("POST", "/v1/functions/absent/calls", device, json={})
    assert reply.status_code == 404 and "`broker functions`" in reply.json()["detail"]


def test_registering_again_replaces_a_function_and_unregistering_ends_its_calls(pool, device):
    def call():
        return pool.api("POST", "/v1/functions/round/calls", device, json={"args": [2.5]})

    for function, result in (("math:floor", 2), ("math:ceil", 3)):
        pool.run("broker", "register", "round", function)
        assert call().json()["result"] == result
    listed = pool.api("GET", "/v1/functions", device).json()
    assert {"act": "acts:act", "round": "math:ceil"}.items() <= {
        f["name"]: f["function"] for f in listed
    }.items()
    pool.run("broker", "unregister", "round")
    assert call().status_code == 404
