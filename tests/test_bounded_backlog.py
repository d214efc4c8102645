"""`max_backlog` and `coalesce`, tasks that expire in line, and chunks."""

import time

import pytest
from celery import chain
from celery.exceptions import TaskRevokedError

from celery_throttle import throttled

from .support.processes import wait_until


def states(results):
    return [result.state for result in results]


@pytest.mark.core
def test_max_backlog_is_exact_across_workers_and_queues(fleet):
    workers = fleet(per_second=100, options={"max_backlog": 5}).start(2, "-Q", "celery,other")
    throttle = workers.throttle()
    throttle.pause("a")
    results = workers.send("a", 20) + workers.send("a", 10, first=20, queue="other")
    dropped = workers.wait_for(25, "dropped", tenant="a", reason="max_backlog")
    assert (throttle.status("a").waiting, throttle.status("a").dropped) == (5, 25)
    with pytest.raises(TaskRevokedError, match="max_backlog"):
        workers.app.AsyncResult(dropped[0]["task_id"]).get(60)
    assert 'celery_throttle_dropped_total{throttle="api"} 25' in workers.cli("metrics").stdout
    throttle.resume("a")
    wait_until(lambda: sorted(states(results)) == ["REVOKED"] * 25 + ["SUCCESS"] * 5)


def test_max_backlog_0_skips_only_what_is_over_the_limit(fleet, backlog):
    workers = fleet(rate="1/day", burst=4, options={"max_backlog": 0}, settings=backlog)
    results = workers.start(processes=1).send("a", 6, seconds=0.3)
    wait_until(lambda: states(results) == ["SUCCESS"] * 4 + ["REVOKED"] * 2)
    wait_until(lambda: workers.throttle().status("a").dropped == 2)


@pytest.mark.core
def test_only_the_newest_runs_and_in_the_oldest_ones_place(fleet):
    workers = fleet(per_second=100, options={"coalesce": "header:doc"}).start(2)

    @workers.app.task(name="act", shared=False)  # so that the sender notes the order
    @throttled(workers.throttle(), coalesce="header:doc")
    def act(tenant_id, n): ...

    workers.throttle().pause("a")
    results = [
        act.apply_async(("a", n), headers={"doc": key})
        for n, key in enumerate(["x", "y", *"xxxxxxxx", "z", "x"])
    ]
    workers.wait_for(9, "dropped", reason="coalesce")
    assert workers.throttle().status("a").replaced == 9
    workers.workers[1].stop()
    workers.throttle().set_limits("a", {"per_second": 5, "concurrency": 1})
    workers.throttle().resume("a")
    assert [start["n"] for start in workers.wait_for(3)] == [11, 1, 10]
    assert states(results).count("REVOKED") == 9


def test_a_retry_does_not_replace_a_newer_task(fleet):
    workers = fleet(per_second=100, options={"coalesce": "tenant_id"}).start()
    (newer,) = workers.park("a", ())
    retry = workers.app.send_task("act", ("a", 1), retries=1)
    assert workers.wait_for(1, "dropped")[0]["task_id"] == retry.id
    workers.throttle().resume("a")
    assert newer.get(60) == 0


def test_neither_a_running_task_nor_one_with_dependents_is_replaced(fleet):
    workers = fleet(per_second=100, options={"coalesce": "tenant_id"}).start()
    app = workers.app
    running = app.send_task("act", ("a", 0, "", "go"))
    workers.wait_for(1)
    workers.throttle().pause("a")
    chained = chain(app.signature("act", ("a", 1)), app.signature("plain"))()
    linked = app.send_task("act", ("a", 2), link=app.signature("plain"))
    last = app.send_task("act", ("a", 3))
    workers.wait_for_waiting("a", 3)
    workers.tell("go"), workers.throttle().resume("a")
    assert [r.get(60) for r in (running, chained, linked, last)] == [0, [1], 2, 3]


@pytest.mark.parametrize(
    ("options", "settings", "named"),
    [
        ({"max_backlog": 5}, {}, "max_backlog of task"),
        ({"coalesce": "header:doc"}, {}, "coalesce of task"),
        ({}, {"throttle_park_on_send": True}, "throttle_park_on_send"),
    ],
)
def test_what_needs_parking_stops_a_worker_that_cannot_park(fleet, options, settings, named):
    workers = fleet(
        per_second=1, options=options, settings={"throttle_backlog": "broker", **settings}
    )
    with pytest.raises(RuntimeError, match=f"{named}.* needs tasks to be parked"):
        workers.start()


def test_expired_tasks_hold_no_places(fleet, backlog):
    workers = fleet(per_second=1, settings=backlog).start()
    for n in range(50):
        workers.send("a", first=n, expires=3)
        time.sleep(0.2)
    assert len(workers.events()) >= 8  # of the 10 that the limit allows; places held gave 6


@pytest.mark.core
@pytest.mark.parametrize("send_back", [False, True])
def test_the_rest_of_a_chunk_waits_in_line(fleet, backlog, send_back):
    workers = fleet(rate="1/day", burst=4, settings=backlog).start(processes=1)
    items = [("a", n, send_back and n == 2) for n in range(8)]
    result = workers.app.send_task("celery.starmap", (), {"task": {"task": "item"}, "it": items})
    workers.wait_for(4)
    assert workers.send("other")[0].get(60) == 0  # on the only process
    workers.throttle().set_limits("a", {"per_second": 20})
    assert result.get(60) == [n * n for n in range(8)]
    expected = [0, 1, 2, *[2] * send_back, 3, 4, 5, 6, 7]
    assert [start["n"] for start in workers.events(tenant="a")] == expected


@pytest.mark.parametrize("next_deploy", [{}, {"throttle_enabled": False}], ids=["same", "off"])
def test_a_chunk_goes_on_from_its_next_item_on_the_next_worker(fleet, backlog, next_deploy):
    workers = fleet(rate="1/day", burst=4, settings={**backlog, "task_acks_late": True}).start()
    items = [("a", n) for n in range(8)]
    result = workers.app.send_task("celery.starmap", (), {"task": {"task": "item"}, "it": items})
    workers.wait_for(4)
    workers.wait_for_waiting("a", 1)
    workers.workers[0].stop()
    workers.config["settings"].update(next_deploy)
    workers.throttle().reset("a")
    assert workers.start() and result.get(60) == [n * n for n in range(8)]
    assert [start["n"] for start in workers.events()] == list(range(8))


def test_chunks_and_map(fleet):
    workers = fleet(per_second=20).start()

    @workers.app.task(name="item", shared=False)
    def item(tenant_id, n): ...

    chunks = item.chunks([("a", n) for n in range(7)], 3).apply_async()
    mapped = workers.app.send_task("celery.map", (), {"task": {"task": "custom"}, "it": ["b"] * 3})
    assert chunks.get(60) == [[0, 1, 4], [9, 16, 25], [36]]
    assert mapped.get(60) == [["called", "b"]] * 3
