from celery import shared_task

from celery_throttle import throttled


@shared_task
@throttled(per_hour=12, burst=3)
def send_report(org_id: int) -> None:
    print(f"Sent a report for organisation {org_id}")
