"""The app that a `Fleet`'s workers run. FLEET holds its settings and its log's path."""

from __future__ import annotations

import json
import os
import threading
import time

import pydantic
import redis
from celery import Celery, Task, shared_task, signals
from celery.exceptions import Reject

from celery_throttle import Limits, RateLimited, Throttle, throttled
from celery_throttle import signals as throttle_signals
from celery_throttle._limiter import slots

from .faults import inject_faults

FLEET = json.loads(os.environ["FLEET"])
app = Celery("fleet")
app.conf.update(FLEET["settings"])
slots.LEASE_S = FLEET.get("lease_s", slots.LEASE_S)
_log = os.open(FLEET["log"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
if "security_key" in FLEET["settings"]:
    app.setup_security()
if FLEET.get("clock_skew"):  # each worker's wall clock is off by its own amount
    _time, _time_ns, _skew_s = time.time, time.time_ns, float(os.environ["SKEW_S"])
    time.time, time.time_ns = lambda: _time() + _skew_s, lambda: _time_ns() + int(_skew_s * 1e9)


def note(kind, **fields):
    record = {"kind": kind, "at": time.monotonic(), "pid": os.getpid(), **fields}
    os.write(_log, json.dumps(record, default=str).encode() + b"\n")


def plan_from_file(tenant):
    note("overrides", tenant=tenant, thread=threading.current_thread().name)
    with open(FLEET["log"] + ".plans") as plans:
        keywords = json.load(plans).get(tenant)
    return keywords and Limits(**keywords)


throttles = {
    name: Throttle(
        name, **{**keywords, **({"overrides": plan_from_file} if "overrides" in keywords else {})}
    )
    for name, keywords in FLEET["throttles"].items()
}
limited = throttled(*throttles.values(), **FLEET["options"]) if throttles else lambda task: task


@app.task(name="work", bind=True)
@limited
def work(self, tenant_id, n=0, seconds=0, sent_at=None):
    note("start", tenant=tenant_id, n=n, sent_at=sent_at, id=self.request.id)
    if seconds:
        time.sleep(seconds)
        note("end", tenant=tenant_id, n=n)
    return n


@app.task(name="plain")
def plain(*args, **kwargs):
    note("plain", args=args, **kwargs)
    return args


@limited
@app.task(name="describe", bind=True, track_started=True)
def describe(self, tenant_id, *args):
    seen = dict(vars(self.request))
    seen["properties"] = {
        k: seen["properties"].get(k) for k in ("priority", "reply_to", "delivery_mode")
    }
    note("described", request=seen)
    self.app.send_task("echo_headers")


@app.task(name="echo_headers", bind=True)
def echo_headers(self):
    note("child", headers=self.request.headers)


@limited
@shared_task(name="add")
def add(value, amount, tenant_id="a"):
    note("start", tenant=tenant_id, n=value)
    return value + amount


@app.task(name="replaced", bind=True)
@limited
def replaced(self, tenant_id):
    return self.replace(add.s(40, 2, tenant_id=tenant_id))


@app.task(name="retries_once", bind=True, max_retries=1)
@limited
def retries_once(self, tenant_id):
    note("start", tenant=tenant_id, n=self.request.retries)
    if not self.request.retries:
        raise self.retry(countdown=0)
    return "retried"


@limited
@app.task(
    name="autoretried",
    bind=True,
    autoretry_for=(Exception,),
    default_retry_delay=0,
    track_started=True,
)
def autoretried(self, tenant_id, send_back=0):
    note("start", tenant=tenant_id, n=self.request.retries, id=self.request.id)
    if runs_so_far(self) <= send_back:
        raise RateLimited(0.05)


@app.task(name="always_sent_back")
@limited
def always_sent_back(tenant_id):
    note("start", tenant=tenant_id, n=0)
    raise RateLimited(retry_after=0.01)


@app.task(name="costly", autoretry_for=(Exception,), default_retry_delay=0)
@throttled(per_second=50, burst=5, tenant=lambda shop, **_: shop["id"], cost=lambda ids: len(ids))
def costly(shop, ids=(1,)):
    return len(ids)


class Order(pydantic.BaseModel):
    shop_id: int


@app.task(name="typed", pydantic=True)
@throttled(per_second=5, tenant=lambda order: order.shop_id)
def typed(order: Order) -> Order:
    return Order(shop_id=order.shop_id + 1)


class Custom(Task):
    def __call__(self, *args, **kwargs):
        return ["called", super().__call__(*args, **kwargs)]


@app.task(name="custom", base=Custom)
@limited
def custom(tenant_id):
    return tenant_id


class Clumsy(Task):
    def on_failure(self, *_):
        raise OSError("the handler fails too")


@app.task(name="clumsy", base=Clumsy)
@limited
def clumsy(tenant_id): ...


class Classy(Task):
    name = "classy"

    @limited
    def run(self, tenant_id):
        note("start", tenant=tenant_id, n=0)
        return self.name


app.register_task(Classy)


def runs_so_far(task):
    with open(FLEET["log"]) as log:
        return log.read().count(f'"id": "{task.request.id}"')


def until_told(name):
    """Waits for the test's `fleet.tell(name)`."""
    while not os.path.exists(f"{FLEET['log']}.{name}"):
        time.sleep(0.01)


@app.task(name="act", bind=True, track_started=True)
@limited
def act(self, tenant_id, n=0, first_time="", wait_for=None):
    """Does something unusual on its first run."""
    redelivered = self.request.delivery_info.get("redelivered")
    note("start", tenant=tenant_id, n=n, id=self.request.id, redelivered=redelivered)
    if runs_so_far(self) > 1:
        return n
    if wait_for:
        until_told(wait_for)
    if first_time == "die":
        os.kill(os.getpid(), 9)
    elif first_time == "another app":
        Celery("other")
    elif first_time == "send back":
        raise RateLimited(1)
    elif first_time in ("requeue", "reject"):
        raise Reject(requeue=first_time == "requeue")
    return n


@app.task(name="acquiring")
def acquiring(tenant):
    return throttles["api"].acquire(tenant).degraded


@app.task(name="refunding")
@throttled(per_second=0.1, burst=100, name="tokens", cost=100)
def refunding(tenant_id, n):
    note("start", tenant=tenant_id, n=n)
    time.sleep(0.05)
    Throttle("tokens", per_second=0.1, burst=100).adjust(tenant_id, -100)


@app.task(name="item")
@limited
def item(tenant_id, n, send_back=False):
    note("start", tenant=tenant_id, n=n)
    if send_back and not os.path.exists(FLEET["log"] + ".sent-back"):
        open(FLEET["log"] + ".sent-back", "w").close()
        raise RateLimited(0.2)
    return n * n


@app.task(name="unlimited")
def unlimited(tenant_id, n=0, seconds=0, sent_at=None):
    note("start", tenant=tenant_id, n=n)
    time.sleep(seconds)


if os.environ.get("SKEW_S") in FLEET.get("newer_workers", ()):

    @app.task(name="newer")
    @limited
    def newer(tenant_id, n=0, *_):
        note("start", tenant=tenant_id, n=n)


if FLEET.get("late_task"):

    @signals.celeryd_after_setup.connect
    def _register(**_):
        app.task(name="late", bind=True, lazy=False)(act.run.__func__.__wrapped__)


if FLEET.get("spawn"):  # as on macOS, where Celery's own setting does not say so
    import billiard
    from celery.concurrency import prefork

    prefork.forking_enable = lambda _: None
    billiard.set_start_method("spawn", force=True)
    os.environ["FORKED_BY_MULTIPROCESSING"] = "1"

if FLEET.get("per_consumer_prefetch"):  # as on RabbitMQ 4
    from kombu.transport.pyamqp import Transport

    Transport.qos_semantics_matches_spec = lambda *_: True


class Provider(redis.CredentialProvider):
    def get_credentials(self):
        return "worker", "token"


@throttle_signals.task_dropped.connect
def _dropped(task_id, tenant, reason, **_):
    note("dropped", task_id=task_id, tenant=tenant, reason=reason)


@app.task(name="ruled")
def ruled(org, n):
    note("start", tenant=org, n=n)


@app.task(name="call_api", bind=True)
@limited
def call_api(self, tenant_id, url, calls=1):
    session = _session()
    for _ in range(calls):
        session.get(f"{url}/{tenant_id}").raise_for_status()
    note("start", tenant=tenant_id, n=self.request.retries)


def _session(_made={}):  # noqa: B006
    import requests

    from celery_throttle.requests import ThrottledAdapter

    if os.getpid() not in _made:
        _made[os.getpid()] = requests.Session()
        _made[os.getpid()].trust_env = False
        _made[os.getpid()].mount("http://", ThrottledAdapter(throttles["api"]))
    return _made[os.getpid()]


if FLEET.get("trace"):

    @signals.task_prerun.connect
    def _prerun(task_id, **_):
        note("prerun", task_id=task_id)

    @throttle_signals.task_throttled.connect
    def _throttled(task, task_id, tenant, throttle, decision, **_):
        note(
            "throttled",
            task=task.name,
            task_id=task_id,
            tenant=tenant,
            throttle=throttle,
            retry_after=decision.retry_after,
        )


if FLEET.get("opentelemetry"):
    from opentelemetry.instrumentation.celery import CeleryInstrumentor
    from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

    class _Noting(SpanProcessor):
        def on_end(self, span):
            trace = f"{span.context.trace_id:032x}"
            note("span", name=span.name, trace=trace, attributes=dict(span.attributes))

    @signals.worker_process_init.connect
    def _instrument(**_):
        (provider := TracerProvider()).add_span_processor(_Noting())
        CeleryInstrumentor().instrument(tracer_provider=provider)


@signals.task_failure.connect
def _failed(task_id, exception, **_):
    note("failure", task_id=task_id, error=repr(exception))


inject_faults(FLEET, note)
