"""Where days and months begin. Lua has no time zones, so the client tells it."""

from __future__ import annotations

from datetime import date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo


def boundaries_us(kind: str, zone_name: str, now_us: int) -> list[int]:
    """The starts of the previous, current and next two periods around `now_us`."""
    zone = timezone.utc if zone_name == "UTC" else ZoneInfo(zone_name)
    today = datetime.fromtimestamp(now_us // 10**6, zone).date()
    steps = range(-1, 3)
    if kind == "day":
        days = [today + timedelta(days=step) for step in steps]
    else:
        months = (divmod(today.year * 12 + today.month - 1 + step, 12) for step in steps)
        days = [date(year, month + 1, 1) for year, month in months]
    return [int(datetime(d.year, d.month, d.day, tzinfo=zone).timestamp()) * 10**6 for d in days]
