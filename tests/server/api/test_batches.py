import base64
import json
import pickle

import pytest

FUNCTION = {"name": "abs", "key": "abs", "pickle": base64.b64encode(pickle.dumps(abs)).decode()}


def task(value=-1, **fields):
    return {"function": FUNCTION, "call": base64.b64encode(pickle.dumps(((value,), {}))).decode(), **fields}


def post(pool, *lines):
    return pool.api("POST", "/v1/batches", content="\n".join(map(json.dumps, lines)))


def test_a_batch_posted_as_json_lines_streams_its_results_to_the_last(pool):
    made = post(
        pool, {"key": "by-hand", "size": 2}, task(-1), task(-2, function=0, options={"deadline": "1min"})
    )
    assert made.status_code == 201
    lines = pool.api("GET", f"/v1/batches/{made.json()['id']}/results").text.split("\n")
    results = [json.loads(line) for line in lines if line]
    assert {r["index"]: pickle.loads(base64.b64decode(r["value"])) for r in results} == {0: 1, 1: 2}


@pytest.mark.parametrize(
    ("size", "last", "words"),
    [
        (1501, task(options={"deadline": -1}), "task 1500: deadline"),
        (1501, task(options={"qos": 200}), "from 0 to 100"),
        (1501, task(options={"colour": 1}), "unknown option"),
        (1501, task(function=9999), "no function number 9999"),
        (1501, task(blobs=["0" * 64]), "has not been uploaded"),
        (1501, {"call": 3}, "line 1502"),
        (1502, task(), "ended after 1,501 of its 1,502"),
        (1500, task(), "more tasks than"),
    ],
)
def test_a_batch_that_goes_wrong_in_its_last_line_is_refused_whole(pool, size, last, words):
    refused = post(pool, {"key": "wrong", "size": size, "name": "wrong"}, *[task()] * 1500, last)
    assert refused.is_client_error
    assert words in refused.json()["detail"]
    assert "wrong" not in [batch["name"] for batch in pool.api("GET", "/v1/batches").json()]
