"""How long a tenant's parked tasks will take to start, beyond what its own rate says."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._store.directory import Directory, LineFacts
from .._store.lines import Line
from .._store.old_backlog import directories
from . import catalogue
from .budget import Budget, Claim, OverridesFailed
from .judge import judge

_MOST_LINES = 200  # of other tenants, to take into account

Parked = tuple[Line, LineFacts]


def forecast(claim: Claim, ahead: int) -> tuple[float, str | None]:
    """The wait of a parked task with this many ahead of it in line, and the limit behind it."""
    budget = claim.budget
    if budget.shared:  # every line gets a turn for each of this one's
        found = (each.longest(budget.name, 1000) for each in directories(budget.line_store))
        ahead = sum(min(length, ahead) for lines in found for _, length in lines)
    answer = judge([claim], {"behind": ahead // budget.declared.shards, "lease": 1, "order": 1})
    return answer.wait_s, answer.limited_by


def other_throttles_s(budget: Budget, parked: Sequence[Parked]) -> float:
    """Until the last task has passed the other throttles that it waits for."""
    waits_s, known = [0.0], None
    for line, facts in parked:
        for (name, tenant), cost in zip(line.throttles, facts.first["costs"], strict=True):
            if name != budget.name:
                known = known or {**catalogue.budgets(budget.runtime), **budget.runtime.budgets}
                try:
                    waits_s.append(forecast(Claim(known[name], tenant, cost), facts.length - 1)[0])
                except (KeyError, ValueError, OverridesFailed):
                    continue
    return max(waits_s)


def pool_s(directory: Directory, parked: Sequence[Parked], concurrency: float) -> float | None:
    """Until the workers have got through them. None if a queue of theirs has no worker."""
    workers, longest_s = directory.live_workers().values(), 0.0
    for queue in {line.queue for line, _ in parked}:
        processes = sum(worker["processes"] for worker in workers if queue in worker["queues"])
        if not processes:
            return None
        ours = {line.tenant_part for line, _ in parked if line.queue == queue}
        tenants = list({*ours, *directory.due_tenants(queue, _MOST_LINES, ready_only=True)[0]})
        records = dict(zip(tenants, directory.tenant_records(queue, tenants), strict=True))
        means_ms = [record["mean"] for record in records.values() if "mean" in record]
        usual_ms = sum(means_ms) / len(means_ms) if means_ms else 0
        work_s, weights = {}, {}
        for tenant, record in records.items():
            lines = list(record.get("lines", {}).values())
            work_s[tenant] = (
                sum(line["length"] for line in lines) * record.get("mean", usual_ms) / 1e3
            )
            weights[tenant] = max((line["weight"] for line in lines), default=1)
        # The others get their share for as long as we have tasks, and no more than they need.
        share_s = max(work_s[tenant] / weights[tenant] for tenant in ours)
        all_s = sum(min(work_s[tenant], share_s * weights[tenant]) for tenant in tenants)
        own_s = sum(work_s[tenant] for tenant in ours)
        longest_s = max(longest_s, all_s / processes, own_s / (concurrency or math.inf))
    return longest_s
