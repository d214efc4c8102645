"""The Celery side: decorator, worker hooks, gate, desk and releaser."""
