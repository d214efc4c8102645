from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.urls import path

from .tasks import send_report


@transaction.atomic
def request_report(request: HttpRequest, org_id: int) -> HttpResponse:
    send_report.delay_on_commit(org_id)
    return HttpResponse(status=202)


urlpatterns = [path("orgs/<int:org_id>/reports", request_report)]
