"""The Celery side: the decorator, and what workers and senders do with a throttled task."""
