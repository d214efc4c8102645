"""`throttle_park_on_send`, and the placeholder that keeps a queue from looking empty."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from celery import group, signals

from celery_throttle import throttled
from celery_throttle._store.backlog import Backlog
from celery_throttle._store.node import Unreachable
from celery_throttle._tasks import sender

from .support.fleet import assert_each_ran_once
from .support.processes import wait_until

ON = {"throttle_park_on_send": True}


@pytest.fixture(autouse=True)
def any_pace_floods(monkeypatch):
    """However slowly this machine sends, the 51st task is a flood."""
    monkeypatch.setattr(sender, "_FLOOD_PER_S", 0)


def known(workers, name="work", **options):
    """The workers' task, as a sender that has imported it knows it."""

    @workers.app.task(name=name, shared=False)
    @throttled(workers.throttle(), **options)
    def work(tenant_id, n=0, *rest): ...

    return work


@pytest.mark.core
def test_a_flood_skips_the_broker_and_keeps_its_order_with_no_worker_running(fleet, server):
    workers = fleet(weight=1, settings=ON)
    work, heard = known(workers), []

    def listen(signal, **_):
        heard.append(signal.name)

    for signal in (signals.before_task_publish, signals.after_task_publish):
        signal.connect(listen)
    for n in range(60):
        work.delay("flood", n)
    work.s("flood", 60).apply_async(priority=0, compression="gzip")
    results = group(work.s("flood", n) for n in range(61, 100))()
    assert (len(heard), workers.parked()) == (200, 49)
    assert server.client.llen("celery") <= 52  # and perhaps a placeholder
    workers.start(processes=1)
    assert results.get(60) == list(range(61, 100))
    assert [start["n"] for start in workers.events()] == list(range(100))


def test_a_quiet_tenant_costs_no_round_trip_and_some_tasks_always_go_to_the_broker(fleet, server):
    workers = fleet(weight=1, settings={**ON, "result_backend": None})
    work = known(workers)
    for n in range(40):
        work.delay("quiet", n)
    assert server.calls() == server.calls("eval") == 0
    for n in range(60):
        work.delay("flood", n)
    before = server.client.llen("celery")
    work.apply_async(("flood",), countdown=60), work.delay(None), workers.app.send_task("unknown")
    assert server.client.llen("celery") == before + 3


@pytest.mark.core
def test_a_task_that_was_parked_on_send_is_the_same_task(fleet):
    settings = {**ON, "accept_content": ["json", "pickle"], "task_send_sent_event": True}
    workers = fleet(weight=1, settings=settings)
    describe = known(workers, "describe")
    for _ in range(53):
        signature = describe.s("a", {1, 2})
        signature.stamp(batch="b1")
        signature.apply_async(
            headers={"trace": "t1"}, priority=3, time_limit=50, serializer="pickle",
            compression="gzip", expires=3600,
        )  # fmt: skip
    assert workers.parked() == 2
    first, *_, last = (e["request"] for e in workers.start(processes=1).wait_for(53, "described"))
    differing = {name for name in {*first, *last} if first.get(name) != last.get(name)}
    assert differing <= {"id", "correlation_id", "root_id", "expires"}


@pytest.mark.parametrize("got_through", [False, True])
def test_a_task_whose_parking_got_no_reply_runs_once(fleet, monkeypatch, got_through):
    workers = fleet(weight=1, settings=ON)
    work, park = known(workers), Backlog.park
    for n in range(55):
        work.delay("a", n)

    def no_reply(*arguments):
        if got_through:
            park(*arguments)
        error = Unreachable()
        error.was_sent = True
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(Backlog, "park", no_reply)
        work.delay("a", 55)
    last = work.delay("a", 56)
    workers.start(processes=1)
    last.get(60)
    wait_until(lambda: not workers.parked())
    assert_each_ran_once(workers.wait_for(57), 57)


def test_a_sender_with_many_threads_sends_each_task_once(fleet, server):
    """Metrics make it call Redis again after parking, so that threads interleave there."""
    workers = fleet(weight=1, settings={**ON, "throttle_metrics": True, "result_backend": None})
    work = known(workers)
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda n: work.delay("a", n), range(400)))
    sent = [m for m in server.client.lrange("celery", 0, -1) if b'"task": "work"' in m]
    assert len(sent) + workers.parked() == 400 and len(sent) < 70


def test_tasks_go_to_the_broker_while_the_limiters_redis_is_out(fleet, server, start_redis):
    limiter = start_redis()
    settings = {**ON, "throttle_url": limiter.url, "throttle_backlog": "redis"}
    work = known(fleet(weight=1, settings=settings))
    limiter.kill()
    for n in range(70):
        work.delay("a", n)
    assert server.client.llen("celery") == 70


def test_a_sender_bounds_and_coalesces_with_no_worker_running(fleet):
    workers = fleet(weight=1, settings=ON)
    work = known(workers, max_backlog=3, coalesce="n")
    for n in range(51):
        work.delay("a", -n - 1)
    results = [work.delay("a", n) for n in (1, 2, 1, 3, 4)]
    assert [r.state for r in results] == ["REVOKED", "PENDING", "PENDING", "PENDING", "REVOKED"]
    status = workers.throttle().status("a")
    assert (status.waiting, status.dropped, status.replaced) == (3, 1, 1)


def test_a_drop_that_the_sender_cannot_report_is_left_to_a_worker(fleet, server, monkeypatch):
    workers = fleet(weight=1, settings=ON)
    work = known(workers, max_backlog=1)
    for n in range(52):
        work.delay("a", n)
    before = server.client.llen("celery")
    monkeypatch.setattr(sender.announce, "dropped", Mock(side_effect=OSError("no backend")))
    work.delay("a", 52)
    assert server.client.llen("celery") == before + 1


def test_delay_on_commit_parks_when_the_transaction_commits(fleet, monkeypatch):
    from celery.contrib.django.task import DjangoTask

    workers, on_commit = fleet(weight=1, settings=ON), []
    monkeypatch.setattr("django.db.transaction.on_commit", on_commit.append)

    @workers.app.task(name="work", shared=False, base=DjangoTask)
    @throttled(workers.throttle())
    def work(tenant_id, n): ...

    for n in range(60):
        work.delay_on_commit("a", n)
    assert workers.parked() == 0
    for send in on_commit:
        send()
    assert workers.parked() == 9


@pytest.mark.core
def test_the_queue_is_not_empty_while_tasks_are_parked_with_no_worker(fleet, server):
    workers = fleet(per_second=100).start()
    workers.park("a", *[()] * 19)
    workers.workers[0].stop()
    assert server.client.llen("celery") == 1
    workers.start().throttle().resume("a")
    assert_each_ran_once(workers.wait_for(19), 19)
    workers.workers[1].stop()
    assert not server.client.exists("celery", "unacked")
