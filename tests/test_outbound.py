"""The requests adapter and the httpx transports, over real sockets."""

import asyncio
import io

import httpx
import pytest
import requests
from pytest import approx

from celery_throttle import RateLimited, Throttle, throttled
from celery_throttle.httpx import AsyncThrottledTransport, ThrottledTransport
from celery_throttle.requests import ThrottledAdapter

from .support.api import Api, Scripted, serve

REFUSAL = (429, {"Retry-After": "20"})


@pytest.fixture(params=["requests", "httpx", "httpx async"])
def client(request):
    """Makes a function that posts through the adapter, and returns the status and the text."""

    def build(*arguments, **options):
        async def post_async(url, body):
            async def chunks():
                yield body.read()

            transport = AsyncThrottledTransport(*arguments, **options)
            async with httpx.AsyncClient(transport=transport, trust_env=False) as client:
                return await client.post(url, content=body if isinstance(body, bytes) else chunks())

        def post(url, body=b""):
            if request.param == "requests":
                with requests.Session() as session:
                    session.trust_env = False
                    session.mount("http://", ThrottledAdapter(*arguments, **options))
                    reply = session.post(url, body)
            elif request.param == "httpx":
                transport = ThrottledTransport(*arguments, **options)
                with httpx.Client(transport=transport, trust_env=False) as client:
                    reply = client.post(url, content=body)
            else:
                reply = asyncio.run(post_async(url, body))
            return reply.status_code, reply.text

        return post

    return build


def test_a_refused_call_waits_and_is_resent(client, throttle_clock):
    throttle = Throttle("t", per_second=100, concurrency=1)
    github = (403, {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": "5"})
    with serve(api := Scripted(REFUSAL, github)) as url:
        began = throttle_clock.now()
        assert client(throttle, tenant="a")(url, b"body") == (200, "reply")
    assert (throttle_clock.now() - began).total_seconds() == approx(25, abs=0.1)
    assert api.bodies == [b"body"] * 3
    assert throttle.status("a").usage[1].used == 0


@pytest.mark.parametrize(("body", "sent"), [(lambda: b"x", 2), (lambda: io.BytesIO(b"x"), 1)])
def test_it_gives_up_at_the_timeout_or_if_the_body_is_spent(client, throttle_clock, body, sent):
    with serve(api := Scripted(*[REFUSAL] * 9)) as url, pytest.raises(RateLimited) as caught:
        client(Throttle("t", per_second=100), tenant="a", timeout=30)(url, body())
    assert (len(api.bodies), caught.value.retry_after) == (sent, approx(20))


def test_a_503_pauses_but_is_not_resent(client, throttle_clock):
    throttle = Throttle("t", per_second=100)
    with serve(Scripted((503, {"Retry-After": "9"}))) as url:
        assert client(throttle, tenant="a")(url)[0] == 503
    assert throttle.status("a").paused_for == 9


def test_in_shadow_mode_a_refusal_is_passed_on(client, throttle_clock):
    with serve(Scripted(REFUSAL)) as url:
        assert client(Throttle("t", per_second=1, shadow=True), tenant="a")(url)[0] == 429


def test_throttle_tenant_and_cost_may_come_from_the_request(client, throttle_clock):
    search = Throttle("search", per_day=100)
    post = client(
        lambda request: search if "search" in str(request.url) else None,
        tenant=lambda request: str(request.url).rpartition("/")[2],
        cost=lambda request: int(request.headers["Content-Length"]),
    )
    with serve(Scripted()) as url:
        post(f"{url}/search/acme", b"1234"), post(f"{url}/free/acme", b"1234")
    assert search.status("acme").remaining == 96


@pytest.mark.parametrize(("cost", "calls", "charged"), [(1, 1, 1), (1, 3, 3), (3, 2, 3)])
def test_a_tasks_start_pays_for_its_first_calls(client, throttle_clock, cost, calls, charged):
    throttle = Throttle("t", per_day=100, concurrency=1)
    post = client(throttle)

    @throttled(throttle, cost=cost)
    def job(tenant_id, url):
        return [post(url)[0] for _ in range(calls)]

    with serve(Scripted()) as url:
        assert job("a", url) == [200] * calls
    assert throttle.status("a").usage[0].used == charged


def test_a_streamed_reply_keeps_its_slot_until_it_is_closed(throttle_clock):
    throttle = Throttle("t", concurrency=1)
    client = httpx.Client(transport=ThrottledTransport(throttle, tenant="a"), trust_env=False)
    with serve(Scripted()) as url, client:
        with client.stream("GET", url):
            assert throttle.status("a").remaining == 0
        assert throttle.status("a").remaining == 1


@pytest.mark.parametrize(("replies", "requests_seen"), [([429], 3), ([200, 429], 3)])
def test_in_a_worker_only_a_refused_first_call_requeues(fleet, replies, requests_seen):
    workers = fleet(per_second=100, extra={"trace": True}).start()
    with serve(api := Scripted(*((s, {"Retry-After": "0.5"}) for s in replies))) as url:
        workers.app.send_task("call_api", ("a", url, 2)).get(60)
    assert len(workers.events("prerun")) == (2 if replies[0] == 429 else 1)
    assert (len(api.bodies), workers.events()[0]["n"]) == (requests_seen, 0)


def drain(workers, api, tenants, count):
    with serve(api) as url:
        for tenant in tenants * count:
            workers.app.send_task("call_api", (tenant, url))
        workers.wait_for(len(tenants) * count, timeout_s=120)
    assert (api.served, workers.events("failure")) == (dict.fromkeys(tenants, count), [])


def test_at_the_true_limit_the_api_refuses_under_one_in_a_hundred(fleet):
    workers = fleet(per_second=50, burst=10, settings={"result_backend": None}).start(2)
    # Each of four processes may be held up between its token and its call.
    drain(workers, api := Api(50, 10 + 4, pause_s=0.1), "abc", 500)
    assert api.refused.total() < 15


def test_at_four_times_the_true_limit_every_task_still_finishes(fleet):
    workers = fleet(per_second=80, settings={"result_backend": None}).start(2)
    drain(workers, api := Api(20, 10, pause_s=0.5), "ab", 100)
    assert api.refused.total() <= 5 * api.pauses.total()
