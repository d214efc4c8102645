"""Changing limits at run time, and what operators are told."""

import json
import time

import pytest
from celery import Celery

from celery_throttle import Limits, Throttle, throttled
from celery_throttle._limiter import throttle as throttle_module

from .support.processes import wait_until
from .test_operations import app, run  # noqa: F401  (fixtures)

pytestmark = pytest.mark.usefixtures("stack")


def starts(throttle, clock, tries=12):
    found = 0
    for _ in range(tries):
        found += throttle.acquire("a").allowed
        clock.advance(1)
    return found


@pytest.mark.parametrize("quota", ["per_day", "per_month"])
@pytest.mark.parametrize(
    "meanwhile",
    [Limits(per_second=5), Limits(concurrency=1), Limits(per_minute=9, algorithm="fixed_window")],
)
@pytest.mark.parametrize("target", ["a", Throttle.ALL])
def test_a_quotas_count_survives_any_change_of_limits(clock, quota, meanwhile, target):
    throttle = Throttle("api", **{quota: 10})
    assert starts(throttle, clock) == 10
    throttle.set_limits(target, meanwhile, ttl=120)
    assert throttle.acquire("a")
    clock.advance(3600)
    assert starts(throttle, clock) == 0
    clock.advance(31 * 86400)
    assert starts(throttle, clock) == 10


@pytest.mark.parametrize("hourly", [{"algorithm": "fixed_window"}, {"per_second": 5}], ids=str)
@pytest.mark.parametrize(
    "meanwhile",
    [
        Limits(per_second=5),
        Limits(per_second=5, per_minute=50),
        Limits(per_second=5, algorithm="fixed_window"),
    ],
)
@pytest.mark.parametrize("target", ["a", Throttle.ALL])
def test_a_windows_count_survives_a_temporary_override(clock, hourly, meanwhile, target):
    throttle = Throttle("api", per_hour=10, **hourly)
    clock.advance(3600 - clock.now().timestamp() % 3600)
    assert starts(throttle, clock) == 10
    throttle.set_limits(target, meanwhile, ttl=120)
    clock.advance(100)
    assert throttle.acquire("a")
    clock.advance(600)
    assert starts(throttle, clock) == 0
    clock.advance(3600)
    assert starts(throttle, clock) == 10


@pytest.mark.parametrize("target", ["a", Throttle.ALL])
def test_an_override_by_a_process_of_version_1_replaces_ours(make, server, target):
    throttle = make(per_minute=10)
    throttle.set_limits(target, Limits(per_second=100, weight=3))
    key = "throttle:1:{a}:api" if target == "a" else "throttle:1:{!api}:api:all"
    ours, theirs = b' o{"per_second":100}', b' o{"per_second":1}'
    server.client.set(key, server.client.get(key).replace(ours, theirs))
    assert throttle.status("a").limits == Limits(per_second=1)


def test_a_quotas_count_survives_a_deploy_without_it_and_a_change_of_plan(clock):
    assert starts(Throttle("api", per_day=10), clock, 6) == 6
    assert Throttle("api", per_day=10, overrides=lambda _: Limits(per_second=5)).acquire("a")
    assert Throttle("api", per_month=50).acquire("a")
    clock.advance(600)
    assert starts(Throttle("api", per_day=10), clock) <= 4


@pytest.mark.parametrize("target", ["a", Throttle.ALL])
def test_a_temporary_override_gives_way_to_the_one_before(clock, target):
    throttle = Throttle("api", per_minute=10)
    throttle.set_limits(target, Limits(per_minute=20))
    throttle.set_limits(target, Limits(per_minute=30), ttl=100)
    throttle.set_limits(target, Limits(per_minute=40), ttl=10)
    for per_minute, step_s in [(40, 11), (30, 90), (20, 10**6), (20, 0)]:
        assert throttle.status("a").limits == Limits(per_minute=per_minute)
        assert throttle.acquire("a").limits[0].limit == per_minute
        clock.advance(step_s)
    throttle.set_limits(target, Limits(per_minute=30), ttl=100)
    throttle.set_limits(target, None)
    clock.advance(200)
    assert throttle.status("a").source == "declared"


@pytest.mark.parametrize(
    ("text", "rates"),
    [
        ("100 req/s", [(100, 1)]),
        ("10/minute;4/second", [(4, 1), (10, 60)]),
        ("5 requests per 2 minutes", [(5, 120)]),
    ],
)
def test_rates_as_people_write_them(throttle_clock, text, rates):
    usages = Throttle("api", rate=text).acquire("a").limits
    assert sorted((usage.limit, usage.period) for usage in usages) == rates


class TestCommandLine:
    @pytest.fixture(autouse=True)
    def _run(self, run):  # noqa: F811
        self.run = run

    def status(self, *names):
        return json.loads(self.run("status", *names, "--json")[1])

    def test_set_names_what_it_lifts_and_merge_keeps_it(self):
        output = self.run("set", "shopify", "a", "--per-second", "5")[1]
        assert "lifts per_hour=60 burst=5" in output and "--merge" in output
        assert self.status("shopify", "a")["limits"] == {"per_second": 5}
        assert "lifts" not in self.run("set", "shopify", "b", "--per-day", "99", "--merge")[1]
        assert self.status("shopify", "b")["limits"] == {"per_hour": 60, "burst": 5, "per_day": 99}

    def test_a_rate_is_lifted_only_if_its_period_goes(self):
        assert (
            "per_hour" not in self.run("set", "shopify", "a", "--rate", "9/h;4/s")[1].split("\n")[1]
        )
        assert "lifts rate=9/h." in self.run("set", "shopify", "a", "--rate", "5/s")[1]

    def test_it_does_not_merge_onto_a_plan_that_it_cannot_see(self, server, monkeypatch):
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(throttle_module, "declared", set())
            Celery("web").conf.update(throttle_url=server.url, throttle_timeout=10)
            assert Throttle("plans", per_hour=2, overrides={"a": Limits(per_month=9)}).acquire("a")
        assert "may not be its limits" in self.run("status", "plans", "a")[1]
        code, output = self.run("set", "plans", "a", "--per-second", "5", "--merge")
        assert code == 1 and "cannot merge" in output

    def test_times_have_units(self):
        assert "for 1h00m" in self.run("set", "shopify", "--per-day", "9", "--ttl", "1h")[1]
        assert self.run("pause", "shopify", "a", "--seconds", "5m")[0] == 0
        assert 200 < self.status("shopify", "a")["paused_for"] <= 300
        code, output = self.run("pause", "shopify", "a", "--seconds", "5 parsecs")
        assert code == 1 and "--seconds" in output

    def test_it_knows_a_throttle_that_only_another_process_declares(self, server, monkeypatch):
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(throttle_module, "declared", set())
            Celery("web").conf.update(throttle_url=server.url, throttle_timeout=10)
            logins = Throttle("logins", per_hour=2)
            assert logins.acquire("a")
        assert self.status("logins", "a")["usage"][0]["limit"] == 2
        assert self.run("set", "logins", "b", "--per-hour", "7")[0] == 0
        assert self.run("pause", "logins", "c")[0] == 0
        assert (logins.acquire("b").limits[0].limit, logins.acquire("c").allowed) == (7, False)
        code, output = self.run("pause", "loggins")
        assert code == 1 and "'logins'" in output

    @pytest.mark.parametrize("act", ["pause", "acquire"])
    def test_top_shows_a_long_id(self, act):
        getattr(Throttle("shopify", per_hour=60, burst=5), act)("start-" + "x" * 190 + "-end")
        assert any("start-" in line and "-end" in line for line in self.run("top")[1].splitlines())

    def test_a_wrong_name_gets_useful_hints(self, app):  # noqa: F811
        @app.task(name="proj.sync", shared=False)
        @throttled(Throttle("zendesk", per_hour=1), Throttle("shopify-2", per_hour=1))
        def sync(tenant_id): ...

        code, output = self.run("status", "proj.sync")
        assert code == 1 and "zendesk" in output and "shopify-2" in output
        output = self.run("status", "shopify-")[1]
        assert "'shopify'" in output and "'shopify-2'" in output


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_status_says_when_there_is_no_worker(fleet, how):
    workers = fleet(per_hour=1).start()
    workers.send("a", 20)
    workers.wait_for_waiting("a", 19)
    throttle = workers.throttle()
    assert not throttle.status("a").no_worker
    getattr(workers.workers[0], how)()
    wait_until(lambda: throttle.status("a").no_worker, 15)
    for names in ([], ["api"], ["api", "a"]):
        assert "no worker" in workers.cli("status", *names).stdout


def test_the_time_to_drain_follows_a_shared_limit(fleet):
    throttles = {"api": {"per_second": 50}, "all": {"per_minute": 5, "shared": True}}
    workers = fleet(throttles=throttles).start()
    workers.send("a", 72)
    workers.wait_for_waiting("a", 70)
    assert workers.throttle().status("a").time_to_drain == pytest.approx(71 * 12, rel=0.3)


def test_the_time_to_drain_follows_the_pool(fleet):
    workers = fleet(per_second=500).start()
    workers.send("a", 400, seconds=0.5)
    workers.wait_for_waiting("a", 300)
    workers.wait_for(10, "end")
    starts_at = [start["at"] for start in workers.events()][-8:]
    status, rate = workers.throttle().status("a"), 7 / (time.monotonic() - starts_at[0])
    assert status.time_to_drain == pytest.approx(status.waiting / rate, rel=0.5)


def test_the_time_to_drain_follows_costs_beside_a_concurrency_limit(fleet):
    workers = fleet(per_minute=100, burst=100, concurrency=2, options={"cost": 100}).start()
    workers.send("a", 11)
    workers.wait_for_waiting("a", 10)
    assert workers.throttle().status("a").time_to_drain == pytest.approx(600, rel=0.3)
