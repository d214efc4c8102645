"""Run-time control and inspection, of one tenant or of a whole throttle."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .._store import buckets
from .._store.backlog import Backlog, backlogs
from .._store.buckets import Bucket, seconds
from .._store.directory import Directory
from .._store.lines import Line
from .._store.node import Unreachable
from .._store.old_backlog import OldBacklog, directories
from .._store.plans import plan_for, usable_shards
from .._store.servers import Server
from .._values import limits as limit_values
from .._values import replies
from .._values.decision import Status, Usage
from .._values.limits import Limits
from . import slots
from .budget import Budget, Claim
from .judge import judge


class Everyone:
    def __repr__(self) -> str:
        return "Throttle.ALL"


ALL = Everyone()
Target = str | Everyone | None


def set_limits(budget: Budget, target: Target, limits: Limits | None, ttl_s: float | None) -> None:
    fields: dict[str, Any] = {}
    if limits:
        text, old_text = limit_values.to_text(limits), limit_values.to_old_text(limits)
        fields = {"text": text, "old_text": old_text, "span": _us(ttl_s)}
    if isinstance(target, Everyone) and not budget.shared:
        _on_controls(budget, "override", meters=[], **fields)
    else:
        tenant = _tenant(target)
        budget.control(tenant, "inspect")  # learn what is in force now
        first = budget.bucket(tenant, 0)
        after = (
            limits or budget.limits_in_force(_bucket_tenant(budget, tenant), "", first.controls)[0]
        )
        # Every shard gets it, in use or not: the new limits may bring more into use.
        for shard in range(budget.declared.shards):
            bucket = first._replace(
                key=budget.key(tenant, shard), plan=budget.plan(first.plan.limits, shard)
            )
            meters = budget.plan(after, shard).for_script(first.server.clock)
            _insist(bucket, "override", meters=meters, **fields)
    _wake(budget, target)


def pause(budget: Budget, target: Target, span_s: float | None) -> None:
    _everywhere(budget, target, "pause", span=_us(span_s), cause="manual")
    _wake(budget, target)


def resume(budget: Budget, target: Target) -> None:
    _everywhere(budget, target, "resume")
    _wake(budget, target)


def reset(budget: Budget, target: Target) -> None:
    if isinstance(target, Everyone) and not budget.shared:
        for server, keys in state_keys(budget):
            buckets.reset_many(server, keys)
    else:
        _everywhere(budget, target, "reset")
    _wake(budget, target)


def purge(budget: Budget, target: Target) -> int:
    purged = 0
    # A shared bucket's queue does not know tenants apart.
    if isinstance(target, Everyone) or target is None or not budget.shared:
        purged = sum(reply[0] for reply in _everywhere(budget, target, "purge"))
    for directory, lines in _lines(budget, target):
        purged += sum(map(directory.backlog.purge, lines))
        directory.backlog.wake(lines)
    return purged


def pause_as_asked(budget: Budget, tenant: str | None, span_s: float | None) -> float:
    """Pauses for as long as an API asked, or backs off if it did not say. Returns the pause."""
    if budget.shadow or not budget.runtime.settings.enabled:
        return 0.0
    if span_s is None:
        budget.backing_off.put(tenant, True)
    op, cause = ("backoff", "backoff") if span_s is None else ("pause", "api")
    try:
        pauses = _everywhere(budget, tenant, op, span=_us(span_s), cause=cause)
        return min(max(seconds(pause[0]) for pause in pauses), replies.LONGEST_PAUSE_S)
    except Unreachable:
        for shard in _shards(budget, tenant):
            budget.runtime.local.pause(budget.bucket(tenant, 0, shard), span_s or 1.0)
        return span_s or 1.0


def observe(
    budget: Budget, tenant: str | None, status: int, headers: replies.Headers | None
) -> float:
    now_s = budget.store.server(tenant, budget.name).clock.now_us() / 1e6
    pause_s = replies.pause_for(status, headers, now_s)
    # A call got through, so the next back-off starts small again.
    if status < 400 and budget.backing_off.pop(tenant, False):
        with suppress(Unreachable):
            _everywhere(budget, tenant, "calm")
    return 0.0 if pause_s == 0 else pause_as_asked(budget, tenant, pause_s)


def adjust(budget: Budget, tenant: str | None, amount: float) -> None:
    shards = _shards(budget, tenant)
    for shard in shards:
        try:
            line_ids = budget.control(tenant, "adjust", shard=shard, amount=amount / len(shards))
        except Unreachable:
            budget.runtime.local.adjust(budget.bucket(tenant, 0, shard), amount / len(shards))
        else:
            with suppress(Unreachable):
                slots.wake(budget, line_ids)


def status(budget: Budget, tenant: str | None) -> Status:
    waiting = parked = oldest_us = 0
    paused_s, cause, cost, degraded = 0.0, "", 1.0, False
    now_us = budget.store.server(tenant, budget.name).clock.now_us
    drops: Counter[str] = Counter()
    try:
        drops = count_drops(budget, ALL if budget.shared and tenant is None else tenant)
        parked, oldest_us, cost = _parked(budget, tenant)
        budget.control(tenant, "inspect")  # learn the limits, which decide the shards in use
        for shard in _shards(budget, tenant):
            tickets, first_us, pause_us, why = budget.control(tenant, "inspect", shard=shard)
            waiting, paused_s, cause = waiting + tickets, seconds(pause_us), why.decode()
            if tickets and first_us:
                oldest_us = min(oldest_us or first_us, first_us)
    except Unreachable:
        degraded = True

    shards = _shards(budget, tenant)
    first = budget.bucket(tenant, 0)
    cost = min([cost, *(meter.capacity for meter in first.plan.meters if meter.capacity)])
    # The last parked task's turn: the queue already counts the first, as its line.
    behind = max(0, math.ceil(parked / len(shards)) - 2)
    answers = [judge([Claim(budget, tenant, cost)], {"behind": behind}, shard) for shard in shards]
    limits, source = budget.limits_in_force(
        _bucket_tenant(budget, tenant), first.override, first.controls
    )
    return Status(
        throttle=budget.name,
        tenant=_bucket_tenant(budget, tenant),
        limits=limits,
        source=source,
        usage=tuple(map(_total, zip(*(answer.usage for answer in answers), strict=False))),
        waiting=waiting + parked,
        oldest_wait=max(0, now_us() - oldest_us) / 1e6 if oldest_us else 0.0,
        time_to_drain=max(answer.wait_s for answer in answers) if waiting + parked else 0.0,
        paused_for=paused_s,
        pause_cause=cause if paused_s else None,
        degraded=degraded or answers[0].degraded,
        dropped=drops["max_backlog"],
        replaced=drops["coalesce"],
    )


def count_drops(budget: Budget, target: Target) -> Counter[str]:
    """Of tasks, by the keyword that dropped them."""
    store = budget.line_store
    if isinstance(target, Everyone):
        return sum((Directory(b).drops(budget.name) for b in backlogs(store)), Counter())
    return Directory(Backlog(store, store.server(target))).drops(budget.name, [target])


def _total(shards: tuple[Usage, ...]) -> Usage:
    return shards[0]._replace(
        limit=sum(shard.limit for shard in shards),
        capacity=sum(shard.capacity for shard in shards),
        used=sum(shard.used for shard in shards),
        remaining=sum(shard.remaining for shard in shards),
        reset_after=max(shard.reset_after for shard in shards),
        retry_after=min(shard.retry_after for shard in shards),
    )


def _parked(budget: Budget, tenant: str | None) -> tuple[int, int, float]:
    """How many, the earliest arrival, and the cost of a first one."""
    total, lines = 0, []
    if budget.shared:  # it may have a line for every tenant: look at the longest
        for directory in directories(budget.line_store):
            total += directory.parked(budget.name)
            lines += [(directory, line) for line, _ in directory.longest(budget.name, 20)]
    else:
        lines = [(directory, line) for directory, batch in _lines(budget, tenant) for line in batch]
    oldest_us, cost = 0, 1.0
    for directory, line in lines:
        found = directory.facts(line)
        if found.first:
            total += 0 if budget.shared else found.length
            oldest_us = min(oldest_us or found.oldest_us, found.oldest_us)
            cost = found.first["costs"][[name for name, _ in line.throttles].index(budget.name)]
    return total, oldest_us, cost


def state_keys(budget: Budget, having: str = "") -> Iterator[tuple[Server, list[str]]]:
    """The keys of a throttle's buckets, in batches, each with its server.
    `having` picks those that have a further key with that suffix."""
    pattern = re.sub(r"([\[\]*?\\])", r"\\\1", budget.store.root) + f"{{*}}:{budget.name_part}"
    for server in budget.store.servers:
        for keys in server.scan(pattern + having):
            yield server, [key.decode().removesuffix(having) for key in keys]


def _tenant(target: Target) -> str | None:
    return None if isinstance(target, Everyone) else target


def _bucket_tenant(budget: Budget, tenant: str | None) -> str | None:
    return None if budget.shared else tenant


def _us(span_s: float | None) -> int | None:
    return None if span_s is None else math.ceil(min(span_s, 1e8) * 1e6)


def _shards(budget: Budget, tenant: str | None) -> range:
    if budget.declared.shards == 1:
        return range(1)
    return range(usable_shards(budget.bucket(tenant, 0).plan.limits, budget.declared.shards))


def _everywhere(budget: Budget, target: Target, op: str, **fields: Any) -> list[list[Any]]:
    if isinstance(target, Everyone) and not budget.shared:
        return _on_controls(budget, op, **fields)
    tenant = _tenant(target)
    replies = [budget.control(tenant, op, **fields)]
    return replies + [
        budget.control(tenant, op, shard=s, **fields) for s in _shards(budget, tenant)[1:]
    ]


def _on_controls(budget: Budget, op: str, **fields: Any) -> list[list[Any]]:
    """A throttle's controls are stored like a bucket with no limits, in every region."""
    key, replies = budget.controls_key, []
    for server in budget.store.servers:
        replies.append(
            _insist(
                Bucket(server, key, key + ":none", plan_for(None), 0, False, "", ""), op, **fields
            )
        )
    budget.forget_controls()
    return replies


def _insist(bucket: Bucket, op: str, **fields: Any) -> list[Any]:
    """For ops that do not depend on what the override was."""
    try:
        return buckets.control(bucket, op, **fields)
    except buckets.Stale as stale:
        return _insist(
            bucket._replace(override=stale.override, controls=stale.controls), op, **fields
        )


def _lines(budget: Budget, target: Target) -> Iterator[tuple[Directory | OldBacklog, list[Line]]]:
    store = budget.line_store
    everyone = isinstance(target, Everyone) or (target is None and budget.shared)
    for directory in directories(store):
        try:
            for batch in directory.lines(budget.name, () if everyone else [_tenant(target)]):
                yield directory, batch
        except Unreachable:
            if everyone or directory.server is store.server(_tenant(target)):
                raise


def _wake(budget: Budget, target: Target) -> None:
    for directory, lines in _lines(budget, ALL if budget.shared else target):
        directory.backlog.wake(lines)
