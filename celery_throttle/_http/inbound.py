"""What the ASGI and WSGI middleware share: a request's claims, and the reply's fields."""

from __future__ import annotations

import json
import math
import time
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import Any

import http_sf

from .._limiter.throttle import Throttle
from .._limiter.turn import Turn
from .._values.decision import Decision, Usage, tightest

Limit = tuple[Throttle, object] | tuple[Throttle, object, float]
Choice = Limit | Sequence[Limit] | None
Fields = list[tuple[str, str]]

_PERIOD_NAMES = {1: "Second", 60: "Minute", 3600: "Hour", 86400: "Day"}


def turn_for(choice: Any) -> Turn | None:
    """A turn that comes at once or not at all. None if no limit applies."""
    if not choice:
        return None
    is_list = isinstance(choice, (list, tuple)) and not isinstance(choice[0], Throttle)
    claims = {}
    for limit in choice if is_list else [choice]:
        if not (
            isinstance(limit, (list, tuple))
            and len(limit) in (2, 3)
            and isinstance(limit[0], Throttle)
        ):
            raise TypeError(
                "the middleware's function must give (throttle, tenant), "
                "(throttle, tenant, cost), a list of those, or None"
            )
        claim = limit[0]._claim(limit[1], limit[2] if len(limit) == 3 else 1)
        claims[claim.budget.name, None if claim.budget.shared else claim.tenant] = claim
    return Turn(list(claims.values()), timeout_s=0, slot=True)


def fields(decision: Decision) -> Fields:
    first = tightest(decision)
    if first is None:
        return []
    policies: list[Any] = []
    states: list[Any] = []
    seen: Counter[str] = Counter()
    by_period: dict[str, Usage] = {}
    for usage in decision.limits:
        seen[usage.name] += 1
        name = usage.name if seen[usage.name] == 1 else f"{usage.name}-{seen[usage.name]}"
        policies.append((name, _policy(usage)))
        states.append((name, {"r": usage.remaining, "t": math.ceil(_reset_s(usage))}))
        period = "Month" if usage.name == "per_month" else _PERIOD_NAMES.get(int(usage.period))
        if period and usage.remaining <= by_period.get(period, usage).remaining:
            by_period[period] = usage
    found = [("RateLimit-Policy", http_sf.ser(policies)), ("RateLimit", http_sf.ser(states))]
    for suffix, usage in [("", first), *((f"-{p}", u) for p, u in by_period.items())]:
        found += [
            (f"X-RateLimit-Limit{suffix}", str(int(max(usage.limit, usage.capacity)))),
            (f"X-RateLimit-Remaining{suffix}", str(usage.remaining)),
            (f"X-RateLimit-Reset{suffix}", str(math.ceil(time.time() + _reset_s(usage)))),
        ]
    # Whole seconds would hold a client of a fast limit to a fraction of its rate.
    return [*found, ("X-RateLimit-Reset-After", f"{math.ceil(_reset_s(first) * 1e3) / 1e3:.3f}")]


def refusal(decision: Decision) -> tuple[Fields, bytes]:
    """The fields and the body of a 429."""
    hit = next((u for u in [tightest(decision)] if u and u.name == decision.limited_by), None)
    retry_after = max(1, math.ceil(decision.retry_after))
    reset_at = datetime.fromtimestamp(math.ceil(time.time() + decision.retry_after), timezone.utc)
    error = {
        "code": "rate_limited",
        "message": f"Too many requests ({decision.limited_by}). Retry in {retry_after} s.",
        "limited_by": decision.limited_by,
        "limit": hit and hit.limit,
        "used": hit and math.ceil(round(hit.used, 6)),
        "reset_at": reset_at.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "retry_after": retry_after,
    }
    body = json.dumps({"error": error}).encode()
    own = [
        ("Content-Type", "application/json"),
        ("Content-Length", str(len(body))),
        ("Retry-After", str(retry_after)),
    ]
    return own + fields(decision), body


def _reset_s(usage: Usage) -> float:
    """A client with nothing left needs to know when it may call again, not when all is back."""
    return usage.reset_after if usage.remaining else usage.retry_after


def _policy(usage: Usage) -> dict[str, Any]:
    if not usage.period:
        return {"q": int(usage.limit), "qu": "concurrent-requests"}
    # The field takes whole numbers: 0.5 a second is 1 in 2 seconds.
    window_s = math.ceil(usage.period / (min(usage.limit, 1) or 1))
    return {"q": int(usage.limit * window_s / usage.period + 1e-9), "w": window_s}
