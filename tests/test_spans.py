"""OpenTelemetry's own Celery instrumentation, in a real worker."""

import subprocess
import sys

TRACE = "0af7651916cd43dd8448eb211c80319c"


def test_a_tasks_span_has_its_tenant_its_throttle_and_its_wait(fleet, backlog):
    workers = fleet(per_second=1, settings=backlog, extra={"opentelemetry": True}).start()
    workers.send("acme", 3, headers={"traceparent": f"00-{TRACE}-b7ad6b7169203331-01"})
    workers.send("acme", task="unlimited")
    spans = workers.wait_for(3, "span", name="run/work")
    assert [span["trace"] for span in spans] == [TRACE] * 3  # and none for a refusal
    for attributes in (span["attributes"] for span in spans):
        assert attributes["celery_throttle.tenant"] == "acme"
        assert attributes["celery_throttle.throttle"] == "api"
    waits_s = [span["attributes"]["celery_throttle.wait_seconds"] for span in spans]
    assert waits_s[0] < waits_s[2] > 0.5
    (other,) = workers.wait_for(1, "span", name="run/unlimited")
    assert not any(name.startswith("celery_throttle") for name in other["attributes"])


def test_the_instrumentation_is_never_imported():
    code = "import sys, celery_throttle; sys.exit('opentelemetry.instrumentation' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
