from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.urls import include, path

from celery_throttle.web import django_urls

from .celery import app
from .tasks import send_report


@transaction.atomic
def request_report(request: HttpRequest, org_id: int) -> HttpResponse:
    send_report.delay_on_commit(org_id)
    return HttpResponse(status=202)


def may_see_dashboard(request: HttpRequest) -> bool:
    """A site with logins would give `request.user.is_staff`. Behind a proxy it must, since every
    request then comes from this address."""
    return request.META["REMOTE_ADDR"] == "127.0.0.1"


urlpatterns = [
    path("orgs/<int:org_id>/reports", request_report),
    path("throttle/", include(django_urls(app, authorize=may_see_dashboard))),
]
