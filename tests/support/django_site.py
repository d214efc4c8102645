"""A Django site in the test's own process, with real users."""

import atexit
import shutil
import tempfile
from functools import cache

import django
from django.conf import settings
from django.core.management import call_command
from django.test import override_settings

LOGINS = [
    "django.middleware.common.CommonMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]


@cache
def users():
    """Sets Django up, which can be done once in a process."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    settings.configure(
        SECRET_KEY="for the tests only",
        ALLOWED_HOSTS=["testserver", "127.0.0.1"],
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{folder}/db"}},
        SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
        LOGGING_CONFIG=None,
    )
    django.setup()
    call_command("migrate", verbosity=0)
    from django.contrib.auth.models import User

    staff = {"ann": True, "bob": False}
    return {name: User.objects.create(username=name, is_staff=is_) for name, is_ in staff.items()}


def site(patterns, middleware=(), **others):
    users()
    urls = type("Urls", (), {"urlpatterns": patterns})
    return override_settings(ROOT_URLCONF=urls, MIDDLEWARE=[*LOGINS, *middleware], **others)
