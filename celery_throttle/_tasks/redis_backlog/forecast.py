"""Turns the script's answer about one task into the countdown of its line."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import NamedTuple

from ..._limiter import judge, slots
from ..._limiter.budget import Claim
from ..._store.buckets import Answer, Ask, Outlook
from ..._store.lines import line_named, rotation_id

_PLENTY = 1_000_000
_NEVER_S = 1e9
_UNTIL_REPORT_S = 2.0
_UNTIL_SLOT_FREED_S = 10.0  # a freed slot wakes the line; this is for holders that died
_SLOT_MARGIN_S = 0.01  # an idle process comes 20 ms early, so it is 10 ms early for the slot
_KEEPS_PLACE_US = 10_000_000  # in a bucket's queue, unless the line is looked at again


class FromLine(NamedTuple):
    """What the gate must know about a leased task."""

    line_id: str
    more: bool  # other tasks wait behind it
    next_costs: list[float]  # empty if they are the same as its own
    lease_ends: float  # on the monotonic clock


class Forecast(NamedTuple):
    room: float  # how many tasks may start at once
    due_at: float  # when the next one after those may, on the monotonic clock
    gap_s: float  # between the ones after that; 0 if only the gate can tell

    def for_script(self) -> tuple[int, float, float]:
        return int(self.room), (self.due_at - time.monotonic()) * 1e3, self.gap_s * 1e3


class Report(NamedTuple):
    own: Forecast  # of the tenant's own throttles
    shared: Forecast
    weight: float


_NO_LIMIT = Forecast(_PLENTY, 0.0, 0.0)
UNLIMITED = Report(_NO_LIMIT, _NO_LIMIT, 1)


def line_ask(line_id: str, claims: Sequence[Claim]) -> Ask:
    """Has a line take the place in the buckets' queues, so that nobody overtakes it."""
    ask: Ask = {"line": line_id, "recheck": _KEEPS_PLACE_US, "lease": int(slots.LEASE_S * 1e6)}
    if shared := [claim.budget.name for claim in claims if claim.budget.shared]:
        line, store = line_named(line_id), claims[0].budget.line_store
        ask["rotation"] = rotation_id(
            line.queue, shared, store.region_of(store.server(line.tenant))
        )
    return ask


def look(line_id: str, claims: Sequence[Claim], shard: int) -> Answer:
    """When a line's first task could start. It charges nothing."""
    return judge.judge(claims, line_ask(line_id, claims), shard)


def report(claims: Sequence[Claim], answer: Answer, started: FromLine | None) -> Report:
    """`started` is the task, if it was let in: the report is then about the one behind it."""
    # The answer's times run from before the nap.
    asked_at = time.monotonic() - (answer.wait_s if started else 0)
    if answer.degraded and not started:
        return UNLIMITED._replace(own=Forecast(0, asked_at + min(answer.wait_s, 5.0), 0.0))
    costs = [claim.cost for claim in claims]
    if started and len(started.next_costs) == len(claims):
        costs = started.next_costs
    own, shared, weights = [_NO_LIMIT], [_NO_LIMIT], []
    for index, outlook in (answer.outlooks or {}).items():
        claim, limits = claims[index], outlook.bucket.plan.limits
        # After the last task nobody stands in the queue, so a freed slot would wake nobody.
        if not (outlook.lacks_slot and started and not started.more):
            found = _forecast(outlook, costs[index], claim.budget.declared.shards, asked_at)
            if started and outlook.lacks_slot and outlook.slot_in_s is not None:
                found = Forecast(0, asked_at + outlook.slot_in_s + _SLOT_MARGIN_S, 0.0)
            (shared if claim.budget.shared else own).append(found)
        if limits and limits.weight != 1:
            weights.append((not claim.budget.shared, float(limits.weight or 1)))
    return Report(_tightest(own), _tightest(shared), max(weights, default=(False, 1.0))[1])


def room_for(outlook: Outlook, cost: float) -> int:
    """How many tasks of this cost the bucket admits now."""
    if outlook.wait_s:
        return 0
    rooms = [
        usage.remaining // (cost if usage.period else 1)
        for usage in outlook.usage
        if cost or not usage.period
    ]
    return max(1, int(min([_PLENTY, *rooms])) - outlook.ahead)


def _forecast(outlook: Outlook, cost: float, shards: int, asked_at: float) -> Forecast:
    if outlook.lacks_slot:
        is_full = any(not usage.period and not usage.remaining for usage in outlook.usage)
        return Forecast(0, asked_at + (_UNTIL_SLOT_FREED_S if is_full else outlook.wait_s), 0.0)
    meters, wait_s, gap_s = outlook.bucket.plan.meters, outlook.wait_s, 0.0
    if meters and meters[0].kind == "bucket" and meters[0].limit:
        token_s = meters[0].period_s / meters[0].limit
        gap_s = cost * token_s * (1 + outlook.ahead) / shards
        if wait_s and meters[0].capacity:  # the script reckoned with the cost of this task
            wait_s = max(0.0, wait_s + (cost - outlook.bucket.cost) * token_s)
    elif cost < outlook.bucket.cost:
        wait_s = 0.0
    if outlook.wait_s:  # tasks go to each shard in turn
        return Forecast(0, asked_at + min(wait_s / shards, _NEVER_S), gap_s)
    return Forecast(room_for(outlook, cost), asked_at + (gap_s or _UNTIL_REPORT_S), gap_s)


def _tightest(forecasts: list[Forecast]) -> Forecast:
    room, due_at, gap_s = min(forecasts, key=lambda forecast: (forecast.room, -forecast.due_at))
    return Forecast(room, due_at, gap_s and max(forecast.gap_s for forecast in forecasts))
