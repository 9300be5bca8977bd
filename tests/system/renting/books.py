"""What every test of renting ends by checking."""

import pytest

from harness.pool import wait_for

WAIT = 150


def machines(pool):
    """The oldest first."""
    return pool.api("GET", "/v1/machines", params={"ended": 1000}).json()["machines"][::-1]


def provider(pool, name="shop"):
    return next(one for one in pool.api("GET", "/v1/machines").json()["providers"] if one["name"] == name)


def closed(pool, existing):
    """Wait until every machine is gone, and check that all accounts of the rent agree. Returns them."""
    wait_for(lambda: all(one["state"] == "ended" for one in machines(pool)) and not existing(), WAIT)
    listed, ledger = machines(pool), pool.api("GET", "/v1/ledger").json()
    lives = sum(
        (one["ended"] - one["began"]) * one["price_per_hour"] / 3600 for one in listed if one["began"]
    )
    sums = [sum(one["rent"] for one in rows) for rows in (listed, ledger["providers"], ledger["submitters"])]
    batches = pool.api("GET", "/v1/batches", params={"limit": 200}).json()
    assert [*sums, sum(one["rent"] for one in batches)] == pytest.approx([lives] * 4)
    assert all(one["rent"] <= one["max_rent"] for one in batches)
    assert not {one["name"] for one in listed} & {*pool.nodes(), *(v["name"] for v in ledger["volunteers"])}
    return listed


def says(batch, words):
    wait_for(lambda: words in (batch.status()["renting"] or ""), WAIT, what=words)
