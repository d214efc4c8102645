import os

SECRET_KEY = "for the example only"
ALLOWED_HOSTS = ["localhost", "127.0.0.1"]
ROOT_URLCONF = "examples.django_site.urls"
INSTALLED_APPS = ["examples.django_site"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}

MIDDLEWARE = ["celery_throttle.django.ThrottleMiddleware"]
THROTTLE_REQUESTS = "examples.django_site.limits.choose"

CELERY_BROKER_URL = CELERY_RESULT_BACKEND = os.environ.get("BROKER_URL", "redis://localhost:6379/0")
CELERY_THROTTLE_PREFIX = "site"
CELERY_THROTTLE_TENANT = "org_id"
CELERY_THROTTLE_ON_ERROR = "closed"
