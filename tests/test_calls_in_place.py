"""A direct call, `apply()` and `task_always_eager`; and how tenant and cost are found."""

import pytest
from celery import Celery, Task, shared_task
from pytest import approx

from celery_throttle import RateLimited, Throttle, testing, throttled

pytestmark = pytest.mark.core


@pytest.fixture
def app():
    return Celery("proj", broker="memory://")


def body(function):
    function.__name__ = "body"  # Celery cannot make a task of a "<lambda>"
    return function


def used(throttle, tenant):
    return throttle.status(tenant).usage[0].used


def test_every_way_of_declaring_waits_in_place_and_pays_once(app, throttle_clock):
    quota = Throttle("quota", per_day=100)
    limited = throttled(quota)

    class Classy(Task):
        name = "classy"

        @limited
        def run(self, tenant_id):
            return tenant_id

    tasks = [
        app.task(name="below")(limited(body(lambda tenant_id: tenant_id))),
        limited(app.task(name="above")(body(lambda tenant_id: tenant_id))),
        app.task(name="bound", bind=True)(limited(body(lambda self, tenant_id: tenant_id))),
        limited(app.task(name="bound above", bind=True)(body(lambda self, tenant_id: tenant_id))),
        limited(shared_task(name="shared above")(body(lambda tenant_id: tenant_id))),
        limited(app.task(name="stacked")(throttled(quota)(body(lambda tenant_id: tenant_id)))),
        app.register_task(Classy),
    ]
    for task in tasks:
        assert (task(task.name), task.apply((task.name,)).get()) == (task.name, task.name)
        assert used(quota, task.name) == 2


def test_a_base_class_may_override_apply_async(app, throttle_clock):
    class Tagging(Task):
        def apply_async(self, args=None, kwargs=None, **options):
            return super().apply_async(args, kwargs, **{**options, "headers": {"tenant_id": "a"}})

    quota, app.conf.task_always_eager = Throttle("quota", per_day=100), True
    app.task(name="t", base=Tagging)(throttled(quota)(body(lambda: 0))).delay().get()
    assert used(quota, "a") == 1


def test_position_keyword_default_and_header_are_one_bucket(app, throttle_clock):
    quota = Throttle("quota", per_day=100)
    task = app.task(name="t")(throttled(quota)(body(lambda n, tenant_id=42: n)))
    task(0, "42"), task(0, tenant_id=42), task(0)
    app.task(name="u")(throttled(quota)(body(lambda: 0))).apply(headers={"tenant_id": 42})
    assert used(quota, 42) == 4


@pytest.mark.parametrize(
    "rule", ["order.shop", "header:org", lambda order: order["shop"], lambda n, o: o["shop"]]
)
def test_tenant_rules_and_costs(app, throttle_clock, rule):
    quota = Throttle("quota", per_day=100)
    limited = throttled(quota, tenant=rule, cost=lambda count: count)
    task = app.task(name="t", bind=True)(limited(body(lambda self, count, order: 0)))
    task.apply((7,), {"order": {"shop": "acme"}}, headers={"org": "acme"}).get()
    assert used(quota, "acme") == 7


def test_throttles_are_charged_all_or_nothing(app):
    small, large = Throttle("small", per_day=1), Throttle("large", per_day=9, shared=True)
    task = app.task(name="t")(throttled(large, small)(body(lambda tenant_id: 0)))
    with testing.fake_redis(inline="raise"):
        task("a")
        for _ in range(100):
            with pytest.raises(RateLimited, match="'small'"):
                task("a")
        assert used(large, None) == 1


def test_inside_a_task_the_tenant_is_the_tasks(app, throttle_clock):
    other = Throttle("other", per_day=9)
    app.task(name="t")(throttled(per_second=1)(body(lambda tenant: other.acquire())))("acme")
    assert used(other, "acme") == 1
    with pytest.raises(ValueError, match="needs a tenant"):
        other.acquire()


def test_a_direct_call_waits_its_turn_or_max_wait(app, throttle_clock):
    task = app.task(name="t")(
        throttled(per_minute=2, max_wait=45, cost=lambda n: n)(body(lambda n: n))
    )
    began = throttle_clock.now()
    task(1), task(2)
    assert (throttle_clock.now() - began).total_seconds() == approx(30, abs=1e-3)
    with pytest.raises(RateLimited):
        task(1)


@pytest.mark.parametrize(
    ("settings", "second"),
    [
        ({}, "SUCCESS"),
        ({"throttle_inline": "raise"}, "FAILURE"),
        ({"throttle_inline": "raise", "throttle_enabled": "false"}, "SUCCESS"),
    ],
)
def test_eager_tasks_are_not_throttled_unless_asked(app, server, settings, second):
    app.conf.update(
        task_always_eager=True, throttle_url=server.url, throttle_timeout=10, **settings
    )
    task = app.task(name="t")(throttled(per_hour=1)(body(lambda: 0)))
    assert [task.delay().state, task.delay().state] == ["SUCCESS", second]


def test_the_disabled_fixture_needs_no_server(app, throttle_disabled):
    assert app.task(name="t")(throttled(per_hour=0)(body(lambda: "ran")))() == "ran"
    assert Throttle("t", per_day=0).wait("a")
