"""Backlogs on the Redis broker. Rates and waits are in benchmarks/."""

import json
import time

import pytest
from celery.exceptions import TaskRevokedError

from celery_throttle import Limits, RateLimited, Throttle

from .support.fleet import assert_each_ran_once, assert_within_limit, leftovers
from .support.processes import wait_until


@pytest.mark.core
def test_a_flood_is_parked_and_comes_out_once_within_the_limit(fleet, server):
    workers = fleet(per_second=50).start(2)
    workers.throttle().pause("a")
    workers.send("a", 200)
    workers.wait_for_waiting("a", 200)
    wait_until(lambda: not server.client.hlen("unacked"))
    assert workers.send("b")[0].get(60) == 0
    workers.throttle().resume("a")
    starts = workers.wait_for(200, tenant="a")
    assert_each_ran_once(starts, 200)
    assert_within_limit(starts, 50, processes=4)
    wait_until(lambda: not leftovers(server))


def test_a_parked_task_is_delivered_once_and_its_cost_does_not_grow_with_the_backlog(fleet, server):
    workers = fleet(
        per_day=0, settings={"task_ignore_result": True, "result_backend": None}
    ).start()
    throttle, commands = workers.throttle(), []
    for tenant, count in (("small", 100), ("large", 1000)):
        pushes = server.calls("lpush")
        workers.send(tenant, count)
        workers.wait_for_waiting(tenant, count)
        before = server.commands_processed()
        throttle.set_limits(tenant, Limits(per_second=10**6, burst=10**6))
        workers.wait_for(count, tenant=tenant)
        commands.append((server.commands_processed() - before) / count)
        assert server.calls("lpush") - pushes == count
    assert commands[1] < commands[0] * 1.5


def test_under_the_limit_a_task_costs_one_call_and_one_delivery(fleet, server):
    workers = fleet(
        throttles={
            "api": {"per_second": 999, "burst": 999, "per_day": 10**6},
            "all": {"per_day": 10**6, "shared": True},
        }
    ).start()
    workers.send("a")[0].get(60)
    with server.client.monitor() as monitor:
        for _ in range(50):  # one at a time, so that a process is always free
            workers.send("a")[0].get(60)
        server.client.echo("the end")
        seen = iter(lambda: monitor.next_command()["command"], "ECHO the end")
        seen = [command for command in seen if command.startswith(("EVAL", "LPUSH"))]
    assert sum("{a}" in command for command in seen) == 50
    assert sum(command.startswith("LPUSH") for command in seen) == 50


def test_idle_workers_do_not_look_at_every_waiting_tenant(fleet, server):
    workers = fleet(per_day=0, settings={"result_backend": None}).start()
    for tenant in range(500):
        workers.send(tenant)
    wait_until(lambda: workers.parked() == 500)

    def calls_per_second():
        began, before = time.monotonic(), server.calls()
        time.sleep(1)
        return (server.calls() - before) / (time.monotonic() - began)

    wait_until(lambda: calls_per_second() < 60, 30)


def test_waiting_tasks_do_not_block_a_worker_of_one(fleet, backlog):
    settings = {**backlog, "worker_prefetch_multiplier": 1}
    if backlog["throttle_backlog"] == "redis":  # otherwise held tasks count against it
        settings["worker_eta_task_limit"] = 10
    workers = fleet(per_hour=1, settings=settings).start(processes=1)
    workers.send("a", 101)
    assert workers.app.send_task("plain", (1,)).get(60) == [1]
    assert len(workers.events()) == 1


def test_a_wait_of_several_visibility_timeouts_runs_once(fleet, backlog):
    settings = {**backlog, "broker_transport_options": {"visibility_timeout": 5}}
    workers = fleet(per_second=100, settings=settings, extra={"eager_restore": True}).start(2)
    workers.throttle().pause("a", 12)
    workers.send("a", 5)
    workers.wait_for(5)
    workers.send("a", first=5)[0].get(60)
    assert_each_ran_once(workers.events(), 6)


def test_tasks_that_vanish_leave_no_places_to_wait_out(fleet, server, backlog):
    workers = fleet(per_second=2, settings=backlog).start()
    workers.send("a", 400)
    workers.wait_for_waiting("a", 300)
    if backlog["throttle_backlog"] == "redis":
        wait_until(lambda: workers.throttle().purge("a") == 0)
    workers.workers[0].kill()
    server.client.delete("celery", "unacked", "unacked_index")
    workers.start()
    assert workers.send("a", first=999)[0].get(60) == 999  # their places reach 150 s


@pytest.mark.parametrize("deploy", ["no decorator", "turned off"])
def test_parked_tasks_come_out_after_a_deploy_without_throttling(fleet, deploy):
    workers = fleet(per_day=0).start()
    workers.send("a", 20)
    workers.wait_for_waiting("a", 20)
    workers.workers[0].stop()
    if deploy == "no decorator":
        workers.config["throttles"] = {}
    else:
        workers.config["settings"]["throttle_enabled"] = False
    assert_each_ran_once(workers.start().wait_for(20), 20)


def test_a_crash_between_copying_and_acknowledging_doubles_nothing(fleet, server, backlog):
    settings = {**backlog, "broker_transport_options": {"visibility_timeout": 3}}
    workers = fleet(
        per_second=20, settings=settings, extra={"crash_at": "copied", "eager_restore": True}
    ).start()
    workers.throttle().pause("a")
    workers.send("a")  # only one: kombu itself may drop a second that is just arriving
    wait_until(workers.workers[0].popen.poll)
    workers.start()
    workers.throttle().resume("a")
    workers.wait_for(1)
    wait_until(lambda: not (server.client.exists("unacked", "celery") or leftovers(server)))
    workers.send("a", first=1)[0].get(60)
    assert_each_ran_once(workers.events(), 2)


def test_a_dead_workers_leases_lapse(fleet, server):
    workers = fleet(per_second=20, extra={"crash_at": "leased"}).start()
    workers.throttle().pause("a")
    workers.send("a", 10)
    workers.wait_for_waiting("a", 10)
    workers.throttle().resume("a")
    wait_until(workers.workers[0].popen.poll)
    assert_each_ran_once(workers.start().wait_for(10), 10)
    wait_until(lambda: not leftovers(server))


def test_tenants_take_turns_on_a_shared_throttle(fleet):
    workers = fleet(per_second=20, shared=True).start()
    workers.throttle().pause(Throttle.ALL)
    workers.send("big", 300), workers.send("small", 15)
    workers.wait_for_waiting(None, 315)
    workers.throttle().resume(Throttle.ALL)
    workers.wait_for(15, tenant="small")
    assert len(workers.events(tenant="big")) < 150


def test_a_tenant_held_by_its_own_limit_wastes_none_of_the_shared_one(fleet, backlog):
    throttles = {
        "api": {"rate": "1/day", "burst": 5},
        "all": {"rate": "1/day", "burst": 10, "shared": True},
    }
    workers = fleet(throttles=throttles, settings=backlog).start()
    workers.send("big", 50)
    workers.wait_for_waiting("big", 45)
    workers.send("small", 5)
    workers.wait_for(5, tenant="small")
    assert len(workers.events(tenant="big")) == 5


def test_parked_tasks_come_out_by_priority_then_arrival(fleet):
    workers = fleet(per_day=0).start(processes=1)
    throttle = workers.throttle()
    for count, (n, priority) in enumerate([(4, 9), (2, 3), (3, 3), (0, 0), (1, 0)], 1):
        workers.send("a", first=n, priority=priority)
        workers.wait_for_waiting("a", count)
    for count in range(1, 6):
        throttle.set_limits("a", Limits(rate="1/day", burst=count))
        workers.wait_for(count)
    assert [start["n"] for start in workers.events()] == [0, 1, 2, 3, 4]


def test_concurrency_is_never_exceeded_and_nobody_polls_through_the_broker(fleet, server, backlog):
    workers = fleet(concurrency=2, settings=backlog).start(2)
    workers.send("a", 30, seconds=0.1)
    workers.wait_for(30, "end")
    running = most = 0
    for event in sorted(workers.events() + workers.events("end"), key=lambda event: event["at"]):
        running += 1 if event["kind"] == "start" else -1
        most = max(most, running)
    assert most <= 2
    assert server.calls("lpush") <= 30 * 3


def test_overrides_reach_waiting_tasks_and_never_run_in_the_consumer(fleet, backlog):
    workers = fleet(per_day=0, overrides=True, settings=backlog)
    plans = workers.log.with_suffix(".jsonl.plans")
    workers.start().send("a", 10)
    workers.wait_for(3, "overrides")  # which fail: there are no plans yet
    plans.write_text("{}")
    workers.wait_for_waiting("a", 10)
    plans.write_text(json.dumps({"a": {"per_second": 100}}))
    assert_each_ran_once(workers.wait_for(10), 10)
    assert not workers.events("overrides", pid=workers.workers[0].popen.pid, thread="MainThread")


def test_purge_revokes_one_tenants_waiting_tasks(fleet, backlog):
    workers = fleet(per_day=0, settings=backlog).start()
    throttle, purged, (kept,) = workers.throttle(), workers.send("a", 10), workers.send("b")
    workers.wait_for_waiting("a", 10)
    assert throttle.purge("a") == 10
    throttle.set_limits(Throttle.ALL, Limits(per_second=100))
    for result in purged:
        with pytest.raises(TaskRevokedError):
            result.get(60)
    assert (kept.get(60), workers.send("a", first=10)[0].get(60)) == (0, 10)
    assert len(workers.events()) == 2


def test_a_revoke_outlives_the_workers_that_heard_it(fleet):
    workers = fleet(per_day=0).start()
    first, second = workers.send("a", 2)
    workers.wait_for_waiting("a", 2)
    workers.app.control.revoke(first.id)
    wait_until(lambda: workers.throttle().status("a").waiting == 1)
    workers.workers[0].stop()
    workers.start().throttle().set_limits("a", Limits(per_second=100))
    assert (second.get(60), first.state) == (1, "REVOKED")
    assert len(workers.events()) == 1


def test_max_wait_fails_the_task(fleet, backlog):
    workers = fleet(per_hour=1, options={"max_wait": 2}, settings=backlog).start()
    workers.send("a")[0].get(60)
    time.sleep(0.3)  # the worker has long since asked the broker for its next message
    sent_at = time.monotonic()
    with pytest.raises(RateLimited, match="max_wait=2") as caught:
        workers.send("a")[0].get(60)
    assert time.monotonic() - sent_at >= 2
    assert caught.value.retry_after > 3000


def test_a_purge_spares_a_task_that_is_sent_just_after_it(fleet, backlog):
    workers = fleet(per_second=100, settings=backlog).start()
    throttle = workers.throttle()
    workers.send("a")[0].get(60)
    throttle.pause("a")
    time.sleep(0.3)  # the worker has long since asked the broker for its next message
    throttle.purge("a")
    (result,) = workers.send("a", first=7)
    workers.wait_for_waiting("a", 1)
    throttle.resume("a")
    assert result.get(60) == 7


def test_a_worker_warns_of_eviction(fleet, server):
    server.client.config_set("maxmemory-policy", "allkeys-lru")
    fleet(per_second=1).start().workers[0].wait_for_log("may drop parked tasks")
