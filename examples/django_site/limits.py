from django.http import HttpRequest

from celery_throttle import Throttle

visits = Throttle("visits", per_minute=60, burst=20)


def choose(request: HttpRequest) -> tuple[Throttle, str] | None:
    """A site with logins would take the tenant from `request.user`."""
    if request.path.startswith("/orgs/"):
        return visits, request.META["REMOTE_ADDR"]
    return None
