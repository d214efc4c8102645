"""A task that waited is the same task. Each waits behind a pause, on a real worker."""

import time
from collections import Counter

import celery
import pytest
from celery import chain, chord, group
from celery.exceptions import TaskRevokedError

from celery_throttle import RateLimited

from .support.fleet import assert_each_ran_once, assert_within_limit
from .support.processes import wait_until

pytestmark = pytest.mark.core


def test_it_spends_no_retry_and_leaves_no_trace(fleet, backlog):
    workers = fleet(per_second=100, per_hour=1000, settings=backlog, extra={"trace": True}).start()
    app, throttle = workers.app, workers.throttle()
    throttle.pause("a")
    errback = app.signature("plain")
    once = app.send_task("retries_once", ("a",))
    auto = app.send_task("autoretried", ("a",), link_error=errback)
    workers.send("a", 100, first=2, link_error=errback)
    workers.wait_for_waiting("a", 102)
    assert (auto.state, workers.events("prerun")) == ("PENDING", [])
    throttle.resume("a")
    assert once.get(60) == "retried"
    starts = workers.wait_for(103)
    assert Counter(start["n"] for start in starts) == {0: 2, **dict.fromkeys(range(1, 102), 1)}
    assert throttle.status("a").usage[1].used >= 103
    assert workers.events("failure") == workers.events("plain") == []
    assert "ERROR" not in workers.logs()
    assert workers.logs().count("Tasks are waiting") <= 2
    first = workers.events("throttled", task_id=auto.id)[0]
    assert (first["task"], first["tenant"], first["throttle"]) == ("autoretried", "a", "api")


def test_its_request_is_unchanged(fleet, backlog):
    settings = {
        **backlog,
        "accept_content": ["json", "pickle"],
        "broker_transport_options": {"visibility_timeout": 3},  # so that it is re-queued soon
    }
    workers = fleet(per_second=100, settings=settings).start(1, "-Q", "celery,other")
    throttle = workers.throttle()

    def send(tenant):
        signature = workers.app.signature("describe", (tenant, {1, 2}))
        signature.stamp(batch="b1")
        signature.apply_async(
            headers={"trace": "t1"}, priority=3, queue="other", time_limit=50, soft_time_limit=40,
            serializer="pickle", compression="gzip", ignore_result=True, expires=3600,
        )  # fmt: skip

    send("prompt")
    workers.wait_for(1, "described")
    throttle.pause("waits", 2.5)
    send("waits")
    prompt, waited = (event["request"] for event in workers.wait_for(2, "described"))
    differing = {name for name in {*prompt, *waited} if prompt.get(name) != waited.get(name)}
    assert differing <= {"id", "correlation_id", "root_id", "args", "argsrepr", "expires"}
    assert (waited["trace"], waited["stamps"], waited["args"][1]) == (
        "t1",
        {"batch": "b1"},
        "{1, 2}",
    )
    assert "celery_throttle" not in str(workers.wait_for(2, "child"))


def test_expires_revoke_and_the_senders_countdown(fleet, backlog):
    workers = fleet(per_second=100, settings=backlog).start()
    throttle = workers.throttle()
    throttle.pause("a")
    (revoked,), (lasting,) = workers.send("a", first=0), workers.send("a", first=1, expires=3600)
    workers.wait_for_waiting("a", 2)
    workers.app.control.revoke(revoked.id, reply=True, limit=1, timeout=30)
    with pytest.raises(TaskRevokedError):
        workers.send("a", first=2, expires=1)[0].get(60)
    throttle.resume("a")
    assert lasting.get(60) == 1
    with pytest.raises(TaskRevokedError):
        revoked.get(60)

    throttle.pause("b", 0.5)
    workers.send("b", countdown=2)
    (start,) = workers.wait_for(1, tenant="b")
    assert start["at"] - start["sent_at"] >= 1.99
    assert [start["n"] for start in workers.events(tenant="a")] == [1]


def test_canvases_continue_once(fleet, backlog):
    workers = fleet(per_second=5, settings=backlog).start()
    app = workers.app

    def add(*args):
        return app.signature("add", args)

    workers.throttle().pause("a", 2.5)
    chained = chain(add(100, 1), add(1), add(1))()
    grouped = group(add(n, 1) for n in (200, 201, 202))()
    gathered = chord([add(n, 1) for n in (300, 301, 302)], app.signature("plain"))()
    replaced = (app.signature("replaced", ("a",)) | add(8))()
    add(400, 1).apply_async(link=add(1))
    assert [r.get(60) for r in (chained, grouped, gathered, replaced)] == [
        103, [201, 202, 203], [[301, 302, 303]], 50,
    ]  # fmt: skip
    assert set(Counter(start["n"] for start in workers.wait_for(13)).values()) == {1}
    assert len(workers.events("plain")) == 1


def test_a_call_with_no_tenant_or_too_large_a_cost_fails_once_and_the_worker_goes_on(fleet):
    workers = fleet(per_second=100).start()
    for args, message in [
        (({},), "tenant of costly: KeyError"),
        (({"id": None},), "tenant of costly.*None"),
        (({"id": 1}, [0] * 10), "cost 10 .* allows 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            workers.app.send_task("costly", args).get(60)
    assert workers.app.send_task("costly", ({"id": 1}, [0] * 5)).get(60) == 5
    assert len(workers.wait_for(3, "failure")) == 3


@pytest.mark.skipif(celery.VERSION < (5, 6), reason="Celery cannot read postponed annotations")
def test_pydantic_models_reach_the_tenant_function_and_the_body(fleet):
    app = fleet(per_second=5).start().app
    results = [app.send_task("typed", ({"shop_id": 1},)) for _ in range(3)]
    assert [result.get(60) for result in results] == [{"shop_id": 2}] * 3


def test_base_classes_and_rules_still_work(fleet):
    rules = {"rul*": {"per_second": 10, "tenant": "org"}}
    workers = fleet(per_second=5, settings={"throttle_rules": rules}).start()
    send = workers.app.send_task
    results = [(send("custom", ("a",)), send("classy", ("a",))) for _ in range(3)]
    for n in range(15):
        send("ruled", ("org", n))
    for each in results:
        assert [result.get(60) for result in each] == [["called", "a"], "classy"]
    assert_within_limit(workers.wait_for(15, tenant="org"), 10)


def test_rate_limited_from_the_body_requeues_without_a_retry_until_the_twentieth_time(
    fleet, backlog
):
    workers = fleet(per_second=100, settings=backlog).start()
    twice = workers.app.send_task("autoretried", ("a", 2))
    with pytest.raises(RateLimited):
        workers.app.send_task("always_sent_back", ("b",)).get(60)
    twice.get(60)
    assert [start["n"] for start in workers.events(tenant="a")] == [0, 0, 0]
    assert (len(workers.events(tenant="b")), len(workers.wait_for(1, "failure"))) == (20, 1)


def test_it_is_not_lost_when_the_broker_refuses_the_requeue(fleet):
    settings = {"throttle_backlog": "broker", "broker_transport_options": {"visibility_timeout": 3}}
    workers = fleet(per_second=100, settings=settings, extra={"refuse_publishes": 2}).start()
    workers.throttle().pause("a")
    workers.send("a", 3)
    workers.wait_for_waiting("a", 3)
    workers.wait_for(2, "refused")
    workers.throttle().resume("a")
    assert_each_ran_once(workers.wait_for(3), 3)
    assert len(workers.events("refused")) == 2


@pytest.mark.parametrize(
    "pool",
    ["--pool=prefork", "--pool=threads", "--pool=gevent", "--pool=solo", "--max-tasks-per-child=5"],
)
def test_every_pool_keeps_the_limit(fleet, start_redis, pool):
    limiter = start_redis()  # apart from Celery's connections
    settings = {"throttle_url": limiter.url, "throttle_backlog": "redis"}
    workers = fleet(per_second=40, burst=10, settings=settings).start(1, pool, processes=3)
    workers.send("a", 110)
    starts = workers.wait_for(110)
    assert_each_ran_once(starts, 110)
    assert_within_limit(starts, 40, 10, processes=3)
    assert limiter.client.info("clients")["connected_clients"] < 20


def test_two_workers_with_clocks_apart_keep_the_limit(fleet, backlog):
    workers = fleet(per_second=50, burst=20, settings=backlog, extra={"clock_skew": True}).start(2)
    workers.send("a", 150), workers.send("b", 150)
    for tenant in "ab":
        starts = workers.wait_for(150, tenant=tenant)
        assert_each_ran_once(starts, 150)
        assert_within_limit(starts, 50, 20, processes=4)


def test_junk_in_our_header_neither_breaks_the_limit_nor_loses_the_task(fleet):
    workers = fleet(per_second=100).start()
    workers.throttle().pause("a")
    for n, junk in enumerate(["", "[]", 7, '{"id":"x","firm":true,"since":1}', "{" * 5000]):
        workers.send("a", first=n, headers={"celery_throttle": junk})
    workers.wait_for_waiting("a", 5)
    resumed_at = time.monotonic()
    workers.throttle().resume("a")
    assert workers.wait_for(5)[0]["at"] > resumed_at


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"result_backend": None}, "set throttle_url"), ({"throttle_ulr": "x"}, "throttle_ulr")],
)
def test_a_worker_that_cannot_throttle_does_not_start(fleet, settings, message):
    workers = fleet(per_second=1, broker_url="memory://", settings=settings)
    with pytest.raises(RuntimeError, match=message):
        workers.start()
    assert wait_until(workers.workers[0].popen.poll) == 1
