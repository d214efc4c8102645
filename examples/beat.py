"""A periodic task that is skipped, not queued, while its last run is still going.

celery -A examples.beat worker --beat
"""

import os
import time

from celery import Celery

from celery_throttle import throttled

app = Celery("beat", broker=os.environ.get("BROKER_URL", "redis://localhost:6379/0"))
app.conf.beat_schedule = {"report": {"task": "examples.beat.refresh_report", "schedule": 0.5}}


@app.task
@throttled(concurrency=1, max_backlog=0)
def refresh_report() -> None:
    print("began")
    time.sleep(1.7)
    print("finished")
