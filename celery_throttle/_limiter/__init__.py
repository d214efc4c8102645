"""`Throttle`, sync and asyncio over one core. Knows nothing of Celery."""
