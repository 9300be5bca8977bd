"""Who may use which route."""

import re

import httpx
import pytest
from starlette.requests import Request

from broker import Task
from broker.model.refusals import Unauthorised
from broker.server.app import make_app
from broker.server.dashboard.sign_in import KEY_HEADER, LINK_LIFETIME, SESSION_LIFETIME, BrowserSessions
from tests.server.dashboard.browsers import link_for

FOR_THE_OPERATOR = {
    *(("GET", "/metrics"), ("POST", "/v1/invitations"), ("DELETE", "/v1/members/{name}")),
    *(("GET", "/v1/members"), ("POST", "/v1/reload")),
    *(("PUT", "/v1/drained/{name:path}"), ("DELETE", "/v1/drained/{name:path}")),
    *(("PUT", "/v1/functions/{name}"), ("DELETE", "/v1/functions/{name}")),
}
OPERATORS_BUTTONS = {("POST", f"/dashboard/actions/{act}/{{name:path}}") for act in ("drain", "resume")}
BODIES = {"/v1/batches/{batch}/warnings": {"warnings": []}}


def walk(routes):
    for route in routes:
        if included := getattr(route, "original_router", None):
            yield from walk(included.routes)
        else:
            yield from ((method, route.path) for method in route.methods)


ROUTES = sorted(walk(make_app().routes))


@pytest.fixture
def http(pool):
    with httpx.Client(base_url=pool.url, trust_env=False, verify=False, timeout=60) as stranger:
        yield stranger


@pytest.fixture
def answers(http, client):
    """The status of each route, asked about a waiting batch of the operator's."""
    batch = client.submit_batch([Task(abs, (1,), memory="900GB")]).id
    names = {"batch": batch, "task": f"{batch}.0", "call": f"{batch}.0", "name": "style.css", "digest": "0"}
    names["upload"] = "unknown"

    def ask(headers=None, routes=ROUTES):
        return {
            (m, path): http.request(
                m, path.replace(":path", "").format(**names), headers=headers, json=BODIES.get(path)
            ).status_code
            for m, path in routes
        }

    return ask


def sign_in(pool, http):
    """`http` keeps the cookie. Returns the header with the key."""
    return {KEY_HEADER: re.search(r'data-key="(\w+)"', http.get(link_for(pool)).text)[1]}


def opened(answers):
    assert set(answers.values()) <= {200, 401, 403}
    return {path for (_, path), status in answers.items() if status == 200}


def test_the_walk_finds_the_documented_routes_and_the_dashboards(pool):
    paths = pool.api("GET", "/openapi.json").json()["paths"]
    documented = {(method.upper(), path) for path, methods in paths.items() for method in methods}
    documented = {
        (method, path.replace("drained/{name}", "drained/{name:path}")) for method, path in documented
    }
    assert {*FOR_THE_OPERATOR, ("POST", "/v1/batches")} < documented < set(ROUTES)
    assert {("GET", "/"), ("GET", "/dashboard/static/{name}"), ("GET", "/openapi.json")} < set(ROUTES)


def test_no_route_but_health_answers_without_a_good_credential(pool, http, answers):
    volunteers = pool.api("POST", "/v1/invitations", json={}).json()["ticket"]
    bad = ("Bearer", "Bearer wrong", f"Basic {pool.token}", f"Bearer {pool.token[:-1]}")
    refused = dict.fromkeys(ROUTES, 401) | {("GET", "/health"): 200}
    release = {("GET", f"/v1/release/{part}"): 200 for part in ("script", "script.ps1", "wheel", "pip")}
    assert answers({"Authorization": f"Bearer {volunteers}"}) == refused | release
    cookie = {"Cookie": f"fog-broker-{http.base_url.port}={pool.token}", KEY_HEADER: "0"}
    for headers in ({}, cookie, *({"Authorization": value} for value in bad)):
        assert answers(headers) == refused
    for path in ("/absent", "/health/", "/health/%2e%2e/v1/nodes", f"/v1/nodes?token={pool.token}"):
        assert http.get(path).status_code == 401


def test_a_submitter_is_refused_the_operators_routes_and_finds_nobody_elses_batch(pool, answers):
    token = pool.api("POST", "/v1/invitations", json={"role": "submitter"}).json()["token"]
    seen = answers({"Authorization": f"Bearer {token}"})
    assert {route for route, status in seen.items() if status == 403} == FOR_THE_OPERATOR | OPERATORS_BUTTONS
    assert {status for (_, path), status in seen.items() if re.search("{(batch|task|call)}", path)} == {404}


def test_the_cookie_opens_only_the_empty_page_and_with_its_key_only_the_dashboard(pool, http, answers):
    key, routes = sign_in(pool, http), [route for route in ROUTES if route[1] != "/sign-in"]
    empty = {"/health", "/", "/dashboard/static/{name}"}
    assert opened(answers(routes=routes)) == empty
    views = {path for _, path in ROUTES if path.startswith(("/dashboard/views/", "/dashboard/files/"))}
    others = [route for route in routes if not route[1].startswith("/dashboard/actions/")]
    assert opened(answers(key, others)) == empty | views
    for site in ("same-site", "cross-site"):
        assert opened(answers(key | {"Sec-Fetch-Site": site}, routes)) == {"/health"}


def test_a_page_tells_the_browser_to_keep_it_from_scripts_frames_and_caches(pool, http):
    signed = http.get(link_for(pool))
    assert "httponly" in signed.headers["set-cookie"].lower()
    assert pool.token not in signed.text + signed.headers["set-cookie"]
    policy = signed.headers["content-security-policy"].split("; ")
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} < set(policy)
    assert (signed.headers["cache-control"], signed.headers["referrer-policy"]) == ("no-store", "no-referrer")


def test_links_and_passes_expire():
    def get(address, cookie=""):
        path, _, query = address.partition("?")
        headers = [(b"cookie", f"{sessions.cookie_name}={cookie}".encode())]
        scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
        return sessions.token_of(Request(scope | {"headers": headers}))

    now = 1e9
    sessions = BrowserSessions("secret", 8470, lambda: now, {})
    early, late, (cookie, _) = sessions.link("token"), sessions.link("token"), sessions.issue("token")
    now += LINK_LIFETIME - 1
    assert get(early) == "token"
    now += 2
    with pytest.raises(Unauthorised, match="spent"):
        get(late)
    assert get("/", cookie) == "token"
    now += SESSION_LIFETIME
    with pytest.raises(Unauthorised, match="not signed in"):
        get("/", cookie)
