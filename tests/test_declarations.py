"""What people type, and what they are told when it is wrong."""

import pickle

import pytest
from celery import Celery

from celery_throttle import Decision, Limits, RateLimited, Throttle, throttled
from celery_throttle._tasks import config, hooks

pytestmark = pytest.mark.core


@pytest.mark.parametrize("declare", [Limits, throttled, lambda **k: Throttle("t", **k)])
@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"per_minute": -1}, "per_minute"),
        ({"per_minute": float("nan")}, "per_minute"),
        ({"per_hour": float("inf")}, "per_hour"),
        ({"per_second": True}, "per_second"),
        ({"per_second": "lots"}, "per_second"),
        ({"per_second": "1,5"}, "ambiguous"),
        ({"per_day": "1.000"}, "ambiguous"),
        ({"rate": "100"}, "period"),
        ({"rate": "5/fortnight"}, "fortnight"),
        ({"rate": "5/s", "per_second": 2}, "same period"),
        ({"per_minuet": 5}, "per_minuet"),
        ({"per_day": 5, "burst": 5}, "burst"),
        ({"concurrency": 1.5}, "concurrency"),
        ({"per_day": 5, "timezone": "Mars/Olympus"}, "timezone"),
        ({"per_second": 5, "algorithm": "leaky"}, "algorithm"),
        ({}, "no limit"),
    ],
)
def test_a_wrong_limit_fails_where_it_is_declared(declare, keywords, named):
    with pytest.raises((ValueError, TypeError), match=named):
        declare(**keywords)


@pytest.mark.parametrize(
    ("keywords", "limit", "period"),
    [
        ({"rate": "100 / Min"}, 100, 60),
        ({"rate": "1,000/hour"}, 1000, 3600),
        ({"rate": "100/10s"}, 100, 10),
        ({"rate": "10/m"}, 10, 60),
        ({"rate": " 10 per minute\r\n"}, 10, 60),
        ({"per_second": "50"}, 50, 1),
        ({"per_second": "0.5", "algorithm": "GCRA", "shared": "false"}, 0.5, 1),
    ],
)
def test_values_are_read_as_meant(throttle_clock, keywords, limit, period):
    status = Throttle("t", **keywords).status("a")
    assert (status.tenant, status.usage[0].limit, status.usage[0].period) == ("a", limit, period)


def test_a_tenant_that_is_no_argument_fails_where_it_is_declared():
    with pytest.raises(ValueError, match="did you mean 'shop'"):
        throttled(per_second=1, tenant="shpo")(lambda shop: None)


def test_a_decision_is_immutable():
    with pytest.raises(AttributeError):
        Decision(False).allowed = True


@pytest.mark.parametrize("serializer", ["json", "pickle"])
def test_rate_limited_survives_a_result_backend(serializer):
    app = Celery(backend="cache+memory://")
    app.conf.update(result_serializer=serializer, accept_content=[serializer])
    app.backend.mark_as_failure(serializer, pickle.loads(pickle.dumps(RateLimited(1.5, "why"))))
    error = app.AsyncResult(serializer).result
    assert (type(error), error.retry_after) == (RateLimited, 1.5)
    assert str(error).startswith("why")


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"throttle_on_eror": "open"}, "did you mean 'throttle_on_error'"),
        ({"throttle_on_error": "ajar"}, "throttle_on_error"),
        ({"throttle_enabled": "perhaps"}, "throttle_enabled"),
        ({"throttle_timeout": 0}, "throttle_timeout"),
        ({"throttle_rules": {"a.*": {"per_minuet": 1}}}, "throttle_rules['a.*']"),
        ({"throttle_url": "http://user:hunter2@host"}, "throttle_url"),
        ({"throttle_url": "redis://:hunter2/x@host"}, "percent-encode"),
        ({"throttle_url": "sentinel://:hunter2@host"}, "master_name"),
        ({"throttle_backlog": "redis"}, "throttle_url"),
    ],
)
def test_a_wrong_setting_is_named_and_no_password_is(settings, named):
    app = Celery(broker="memory://")
    app.conf.update(settings)
    (problem,) = hooks.problems(app)
    assert named in problem
    assert "hunter2" not in problem


@pytest.mark.parametrize(
    ("settings", "variable", "url", "backlog"),
    [
        ({"broker_url": "redis://a", "result_backend": "redis://b"}, "", "redis://a", "redis"),
        ({"broker_url": "amqp://a", "result_backend": "redis://b"}, "", "redis://b", "broker"),
        ({"broker_url": "redis://a"}, "redis://c", "redis://c", "broker"),
        (
            {"broker_url": "redis://a", "throttle_url": "redis://a/1"},
            "redis://c",
            "redis://a/1",
            "redis",
        ),
    ],
)
def test_which_redis_is_used(monkeypatch, settings, variable, url, backlog):
    monkeypatch.setenv("CELERY_THROTTLE_URL", variable)
    app = Celery()
    app.conf.update(settings)
    assert (config.read(app).url, config.read(app).backlog) == (url, backlog)
