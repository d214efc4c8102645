"""Django's middleware under WSGI and ASGI, and the throttle class for its REST framework."""

import asyncio
import gc

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse, StreamingHttpResponse
from django.test import AsyncClient, Client, RequestFactory
from django.urls import path

from celery_throttle import wsgi
from celery_throttle.django import TenantThrottle, ThrottleMiddleware

from .support.django_site import site, users
from .support.processes import wait_until

OURS = ["celery_throttle.django.ThrottleMiddleware"]
both_servers = pytest.mark.parametrize("server_kind", ["wsgi", "asgi"])


def sync_view(request):
    return HttpResponse("ok")


async def async_view(request):
    return HttpResponse("ok")


def visitor(server_kind, name="ann"):
    client = Client() if server_kind == "wsgi" else AsyncClient()
    client.force_login(users()[name])
    return client.get if server_kind == "wsgi" else lambda url: asyncio.run(client.get(url))


def slots_used(throttle):
    return throttle.status("a").usage[0].used


@both_servers
@pytest.mark.parametrize("view", [sync_view, async_view])
@pytest.mark.parametrize("is_async", [False, True])
def test_the_tenant_comes_from_the_login(make, server_kind, view, is_async):
    throttle = make(per_hour=2, burst=2)

    def choose(request):
        return None if request.GET else (throttle, request.user.username)  # which uses the ORM

    async def choose_async(request):
        return None if request.GET else (throttle, (await request.auser()).username)

    with site([path("", view)], OURS, THROTTLE_REQUESTS=choose_async if is_async else choose):
        ann, bob = visitor(server_kind), visitor(server_kind, "bob")
        replies = [ann("/"), ann("/"), ann("/"), bob("/"), ann("/?free=1")]
    assert [reply.status_code for reply in replies] == [200, 200, 429, 200, 200]
    assert [r.get("X-RateLimit-Remaining") for r in replies] == ["1", "0", "0", "1", None]


@both_servers
def test_the_refusal_is_the_wsgi_middlewares(make, server_kind):
    throttle, expected = make(per_hour=1, per_day=5), {}
    throttle.acquire("a")
    (body,) = wsgi.ThrottleMiddleware(None, lambda environ: (throttle, "a"))(
        {}, lambda status, headers: expected.update(headers)
    )
    with site([path("", sync_view)], OURS, THROTTLE_REQUESTS=lambda request: (throttle, "a")):
        reply = visitor(server_kind)("/")
    assert reply.status_code == 429 and expected.keys() <= set(reply.headers)
    for name in ("Content-Type", "RateLimit-Policy", "X-RateLimit-Remaining-Day"):
        assert reply[name] == expected[name]
    error = reply.json()["error"]
    assert all(f'"{name}"'.encode() in body for name in error) and error["limited_by"] == "per_hour"
    assert int(reply["Retry-After"]) == error["retry_after"] > 3000


@pytest.mark.parametrize("named", [None, "no.such.function", "os.sep"])
def test_a_wrong_setting_is_named_at_start_up(named):
    with (
        site([], THROTTLE_REQUESTS=named),
        pytest.raises(ImproperlyConfigured, match="THROTTLE_REQUESTS"),
    ):
        ThrottleMiddleware(sync_view)


@both_servers
def test_a_slot_is_held_by_the_view_and_freed_if_it_fails(make, server_kind):
    throttle, seen = make(concurrency=1), []

    def failing(request):
        seen.append(slots_used(throttle))
        raise KeyError("from the view")

    with site([path("", failing)], OURS, THROTTLE_REQUESTS=lambda request: (throttle, "a")):
        for _ in range(2):
            with pytest.raises(KeyError, match="from the view"):
                visitor(server_kind)("/")
    assert seen == [1, 1] and slots_used(throttle) == 0


@pytest.mark.parametrize("end", ["read", "closed", "dropped"])
@pytest.mark.parametrize("is_async", [False, True])
def test_a_streamed_reply_keeps_its_slot_to_the_end(make, is_async, end):
    throttle, request = make(concurrency=1), RequestFactory().get("/")

    async def chunks():
        yield b"ok"

    async def streaming(request):
        return StreamingHttpResponse(chunks())

    async def read(reply):
        return [chunk async for chunk in reply]

    with site([], THROTTLE_REQUESTS=lambda request: (throttle, "a")):
        if is_async:
            reply = asyncio.run(ThrottleMiddleware(streaming)(request))
        else:
            reply = ThrottleMiddleware(lambda request: StreamingHttpResponse([b"ok"]))(request)
    assert slots_used(throttle) == 1
    if end == "read":
        assert (asyncio.run(read(reply)) if is_async else list(reply)) == [b"ok"]
    elif end == "closed":
        reply.close()
    else:
        del reply
        wait_until(lambda: gc.collect() is not None and slots_used(throttle) == 0, 10)
    assert slots_used(throttle) == 0


def api_view(*throttles, get=None):
    users()  # the framework reads settings as it is imported
    from rest_framework.response import Response
    from rest_framework.views import APIView

    def class_for(throttle):
        return type("Ours", (TenantThrottle,), {"choose": lambda *_: (throttle, "a")})

    class View(APIView):
        throttle_classes = tuple(map(class_for, throttles))

        def get(self, request):
            return get() if get else Response("ok")

    return [path("", View.as_view())]


@pytest.mark.parametrize("order", [1, -1])
def test_rest_framework_under_the_middleware_shows_the_tightest_layer(make, order):
    outer = make("outer", per_hour=50, burst=50)
    inner = [make("tight", per_hour=2, burst=2), make("loose", per_hour=9, burst=9)][::order]
    with site(api_view(*inner), OURS, THROTTLE_REQUESTS=lambda request: (outer, "a")):
        replies = [Client().get("/") for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 429]
    assert [reply["X-RateLimit-Remaining"] for reply in replies] == ["1", "0", "0"]
    assert all(reply["RateLimit-Policy"].count("per_hour") == 3 for reply in replies)
    assert 1000 < int(replies[2]["Retry-After"]) <= 1800
    assert "throttled" in replies[2].json()["detail"]


def test_rest_framework_frees_its_slot_however_the_view_ends(make):
    throttle, seen = make(concurrency=1), []

    def get():
        seen.append(slots_used(throttle))
        if len(seen) == 2:
            raise KeyError("from the view")
        return HttpResponse("ok")

    with site(api_view(throttle, get=get)):
        client = Client(raise_request_exception=False)
        assert [client.get("/").status_code for _ in range(3)] == [200, 500, 200]
    assert seen == [1, 1, 1] and slots_used(throttle) == 0


def test_a_subclass_without_choose_is_told_so():
    with pytest.raises(NotImplementedError, match=r"Plan must define choose\(request, view\)"):
        type("Plan", (TenantThrottle,), {})().allow_request(None, None)
