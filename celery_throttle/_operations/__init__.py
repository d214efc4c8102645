"""The `celery throttle` command."""
