"""examples/django_site, with a real worker."""

import subprocess
import sys

import pytest

from celery_throttle import Throttle

from .support.processes import ROOT, Worker, wait_until

VISITS = """
import django, django.test, examples.django_site
django.setup()
client = django.test.Client(SERVER_NAME="localhost")
assert {client.get(f"/orgs/{org}/reports").status_code for org in (1, 1, 1, 1, 1, 2)} == {202}
assert client.get("/orgs/3/missing")["RateLimit-Policy"] == '"per_minute";q=60;w=60'
assert "celery" in client.get("/throttle/api/queues").json()
assert client.get("/throttle/api/queues", REMOTE_ADDR="192.0.2.1").status_code == 403
"""


@pytest.mark.core
def test_settings_in_djangos_namespace_and_delay_on_commit(stack, server, tmp_path):
    worker = Worker(
        "examples.django_site", "w", tmp_path, "-c", "1", env={"BROKER_URL": server.url}
    )
    stack.enter_context(worker).start()
    subprocess.run([sys.executable, "-c", VISITS], env=worker.env, cwd=ROOT, check=True)
    name = "examples.django_site.tasks.send_report"
    throttle = Throttle(name, per_hour=12, burst=3, url=server.url, prefix="site")
    wait_until(lambda: throttle.status(1).waiting == 2, what=worker.logs)
    wait_until(lambda: [worker.logs().count(f"organisation {n}") for n in (1, 2)] == [3, 1])
