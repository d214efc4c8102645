"""The ASGI middleware under uvicorn, and the WSGI middleware under wsgiref."""

import socket
import threading
from contextlib import contextmanager

import http_sf
import httpx
import pytest
import uvicorn

from celery_throttle import Throttle, asgi, wsgi
from celery_throttle.httpx import ThrottledTransport

from .support.api import serve
from .support.processes import wait_until


@contextmanager
def under_uvicorn(limits, statuses, inner=lambda path: None):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": [(b"x-own", b"1")]})
        await send({"type": "http.response.body", "body": b"ok"})

    async def limits_async(scope):
        return limits(scope["path"])

    async def counted(scope, receive, send):
        async def counting_send(message):
            statuses.extend([message["status"]] if "status" in message else [])
            await send(message)

        layered = asgi.ThrottleMiddleware(app, lambda scope: inner(scope["path"]))
        await asgi.ThrottleMiddleware(layered, limits_async)(scope, receive, counting_send)

    config = uvicorn.Config(counted, lifespan="off", log_config=None)
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        wait_until(lambda: server.started)
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        thread.join()


def under_wsgiref(limits, statuses, inner=lambda path: None):
    def app(environ, start_response):
        start_response("200 OK", [("X-Own", "1")])
        yield b"ok"

    def counted(environ, start_response):
        def counting_start(status, headers):
            statuses.append(int(status[:3]))
            return start_response(status, headers)

        layered = wsgi.ThrottleMiddleware(app, lambda environ: inner(environ["PATH_INFO"]))
        middleware = wsgi.ThrottleMiddleware(layered, lambda environ: limits(environ["PATH_INFO"]))
        return middleware(environ, counting_start)

    return serve(counted)


@pytest.fixture(params=[under_uvicorn, under_wsgiref])
def site(request):
    @contextmanager
    def start(limits, statuses=None, transport=None, **inner):
        with (
            request.param(limits, [] if statuses is None else statuses, **inner) as url,
            httpx.Client(base_url=url, transport=transport, trust_env=False) as client,
        ):
            yield client

    return start


def test_replies_carry_the_limits_and_a_refusal_explains_itself(site, throttle_clock):
    throttle = Throttle("web", per_minute=8, burst=2, per_day=100)
    with site(lambda path: None if path == "/health" else (throttle, path)) as client:
        first, _, refused, health = (client.get(p) for p in ("/a", "/a", "/a", "/health"))
    assert (first.text, first.headers["X-Own"]) == ("ok", "1")
    assert first.headers["RateLimit-Policy"] == '"per_minute";q=8;w=60, "per_day";q=100;w=86400'
    assert http_sf.parse(refused.headers["RateLimit"].encode(), tltype="list")[0] == (
        "per_minute",
        {"r": 0, "t": 8},
    )
    figures = {k[12:]: v for k, v in first.headers.items() if k.startswith("x-ratelimit-")}
    assert {name: value for name, value in figures.items() if "reset" not in name} == {
        "limit": "8", "remaining": "1", "limit-minute": "8", "remaining-minute": "1",
        "limit-day": "100", "remaining-day": "99",
    }  # fmt: skip
    assert {"reset", "reset-minute", "reset-day"} < figures.keys()
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "8")
    error = refused.json()["error"]
    assert [error[k] for k in ("limited_by", "limit", "used", "retry_after")] == [
        "per_minute",
        8,
        2,
        8,
    ]
    assert error["reset_at"].endswith("Z")
    assert (health.status_code, "RateLimit" in health.headers) == (200, False)


def test_layered_limits_are_charged_together_and_slots_are_freed(site, throttle_clock):
    address, org = Throttle("address", per_day=5), Throttle("org", per_day=4, concurrency=1)
    with site(lambda path: [(address, "127.0.0.1"), (org, path, 2)]) as client:
        statuses = []
        for path in ("/a", "/a", "/a", "/b"):
            statuses.append(client.get(path).status_code)
            wait_until(lambda path=path: org.status(path).usage[1].used == 0)
    assert (statuses, address.status("127.0.0.1").remaining) == ([200, 200, 429, 200], 2)


@pytest.mark.parametrize("sizes", [(2, 100), (100, 2)])
def test_two_layers_report_the_tightest(site, throttle_clock, sizes):
    outer, inner = (Throttle(f"of {size}", per_day=size) for size in sizes)
    with site(lambda path: (outer, "a"), inner=lambda path: (inner, "a")) as client:
        replies = [client.get("/") for _ in range(3)]
    for reply, remaining in zip(replies, "100", strict=True):
        names = [name for name, _ in reply.headers.multi_items()]
        assert len(names) == len(set(names))
        for suffix in ("", "-Day"):
            assert reply.headers[f"X-RateLimit-Limit{suffix}"] == "2"
            assert reply.headers[f"X-RateLimit-Remaining{suffix}"] == remaining
    assert replies[0].headers["RateLimit-Policy"] == (
        f'"per_day";q={sizes[1]};w=86400, "per_day-2";q={sizes[0]};w=86400'
    )
    assert [reply.status_code for reply in replies] == [200, 200, 429]


def test_an_apps_own_fields_in_another_form_are_kept(throttle_clock):
    own, sent = [("RateLimit", "limit=5, remaining=1"), ("X-RateLimit-Remaining", "?")], []
    throttle = Throttle("web", per_day=9)
    app = wsgi.ThrottleMiddleware(lambda _, start: start("200 OK", own), lambda _: (throttle, "a"))
    app({}, lambda status, headers: sent.extend(headers))
    assert [value for name, value in sent if name in dict(own)] == ["limit=5, remaining=1", "8"]


def test_our_adapters_pace_themselves_from_our_headers(site, make):
    served, ours = make("served", per_second=20, burst=3), make("ours", per_second=1000, burst=1000)
    statuses = []
    with site(lambda path: (served, "a"), statuses, ThrottledTransport(ours, tenant="a")) as client:
        for _ in range(25):
            client.get("/")
    assert statuses == [200] * 25
