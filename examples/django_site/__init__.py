"""A Django project. With BROKER_URL set to a Redis, from the top of the checkout:

celery -A examples.django_site worker
python -m django runserver --settings examples.django_site.settings

The dashboard is then at http://localhost:8000/throttle/.
"""

from .celery import app

__all__ = ["app"]
