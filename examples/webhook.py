"""A webhook fires at every edit of a document, and only the latest version needs to be synced.

celery -A examples.webhook worker
python -m examples.webhook
"""

import os

from celery import Celery

from celery_throttle import throttled

app = Celery("examples.webhook", broker=os.environ.get("BROKER_URL", "redis://localhost:6379/0"))


@app.task(name="sync_document")
@throttled(per_minute=30, coalesce="document_id")
def sync_document(tenant_id: str, document_id: str, version: int) -> None:
    print(f"synced version {version} of {document_id}")


def on_webhook(event: dict) -> None:
    sync_document.delay(event["tenant"], event["document"], event["version"])


if __name__ == "__main__":
    for version in range(1, 21):
        for document in ("plan", "budget"):
            on_webhook({"tenant": "acme", "document": document, "version": version})
