"""The app of the demo and of docker-compose.yml."""

import os
import time

import requests
from celery import Celery

from celery_throttle import Limits, Throttle, throttled
from celery_throttle.requests import ThrottledAdapter

app = Celery("example", broker=os.environ.get("BROKER_URL", "redis://localhost:6379/0"))
API_URL = os.environ.get("API_URL", "http://localhost:8000")

FREE_PLAN = Limits(per_second=3, burst=3)
shop_api = Throttle(
    "shop-api",
    per_second=20,
    burst=10,
    overrides=lambda tenant: FREE_PLAN if tenant == "free" else None,
)

session = requests.Session()
session.trust_env = False  # the example's API is local: use no proxy
session.mount(API_URL, ThrottledAdapter(shop_api))


@app.task
@throttled(shop_api)
def sync_order(tenant_id: str, sent_at: float) -> None:
    waited = time.time() - sent_at
    session.post(f"{API_URL}/{tenant_id}?waited={waited}", timeout=10).raise_for_status()
