"""The app of the workers that call APIs. It adds tasks to the fleet's usual ones."""

from concurrent.futures import ThreadPoolExecutor

from celery_throttle import RateLimited, throttled

from .app import app, limited, note, throttles
from .clients import SDKS, Caller, ask_sdk

api = throttles["api"]


@app.task(name="calls", bind=True, autoretry_for=(Exception,), default_retry_delay=0)
@limited
def calls(self, tenant_id, kind, url, count=1, cost=1):
    note("body", tenant=tenant_id, retries=self.request.retries)
    for _ in range(count):
        if kind in SDKS:
            ask_sdk(kind, url, api, cost=cost)
        else:
            Caller(kind, api, cost=cost)(url)


@app.task(name="waits", soft_time_limit=30)
@limited
def waits(tenant_id, how):
    note("body", tenant=tenant_id)
    api.pause(seconds=600)
    if how == "wait":
        api.wait()
    elif how == "hold":
        with api.hold():
            pass
    else:
        throttled(api)(lambda tenant_id: None)(tenant_id)


@app.task(name="retries_by_itself", bind=True)
@limited
def retries_by_itself(self, tenant_id):
    note("body", tenant=tenant_id, retries=self.request.retries)
    try:
        if not self.request.retries:
            raise RateLimited(600)
    except RateLimited as error:
        raise self.retry(exc=error, countdown=0) from error


_threads = ThreadPoolExecutor(3)  # it outlives the task that first uses it


@app.task(name="holds_in_threads")
@limited
def holds_in_threads(tenant_id):
    def hold(n):
        with api.hold(tenant_id, timeout=30):
            return n

    return list(_threads.map(hold, range(3)))


@app.task(name="fans_out")
@limited
def fans_out(tenant_id, url):
    return Caller("requests", api, tenant=tenant_id).at_once(url, 3)


@app.task(name="inner")
@limited
def inner(tenant_id, url):
    Caller("requests", api)(url)


@app.task(name="outer")
@limited
def outer(tenant_id, how, url):
    note("body", tenant=tenant_id)
    inner.apply((tenant_id, url)) if how == "apply" else inner(tenant_id, url)


_paused_tenants = set()


@app.task(name="paused_after_start")
@limited
def paused_after_start(tenant_id, url):
    note("body", tenant=tenant_id)
    if tenant_id not in _paused_tenants:
        _paused_tenants.add(tenant_id)
        api.observe(tenant_id, 429, {"Retry-After": "50"})
    Caller("requests", api)(url)
