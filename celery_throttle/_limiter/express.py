"""`acquire` and `acquire_many`: checks that take no place in line.

Building a command takes Python longer than Redis takes to run it. So where only the key
differs from one check to the next, the rest is packed once.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._store.buckets import TAKE, Answer, Bucket, Stale, judge_command, quick_usage, read_answer
from .._store.node import Unreachable
from .._store.scripts import Command, Script, pack_arguments
from .._store.servers import Server
from .._values.decision import Decision
from . import judge
from .budget import Budget, Claim


class _Template(NamedTuple):
    cost: float
    before_key: bytes
    after_key: bytes
    script: Script | None

    def command(self, key: str) -> Command:
        raw = key.encode()
        packed = b"%b$%d\r\n%b\r\n%b" % (self.before_key, len(raw), raw, self.after_key)
        return Command(key, packed, self.script)


class Express:
    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        declared, store = budget.declared, budget.store
        self._server = store.servers[0]
        self._is_uniform = (
            declared.overrides is None
            and declared.shards == 1
            and len(store.servers) == 1
            and not budget.runtime.settings.metrics
        )
        self._template: _Template | None = None

    def take(self, tenant: str | None, cost: float) -> Decision:
        key = self.budget.key(tenant)
        template = self._template_for([key], cost)
        if template is None:
            return self._take_slowly(Claim(self.budget, tenant, cost))
        try:
            reply = self._server.run(template.command(key))
        except Unreachable as error:
            reply = error
        return self._decide(tenant, cost, reply)

    def take_many(self, tenants: Sequence[str], cost: float) -> list[Decision]:
        """Pipelined."""
        budget = self.budget
        keys = list(map(budget.key, tenants))
        if keys and (template := self._template_for(keys, cost)):
            replies = self._server.run_many(list(map(template.command, keys)))
            return [self._decide(t, cost, r) for t, r in zip(tenants, replies, strict=True)]

        claims = [Claim(budget, tenant, cost) for tenant in tenants]
        found = [budget.bucket(tenant, cost, judge.next_shard()) for tenant in tenants]
        with suppress(Stale):  # which the checks themselves will find again
            judge.check_costs(claims, found)
        by_server: dict[Server, list[int]] = {}
        for index, bucket in enumerate(found):
            by_server.setdefault(bucket.server, []).append(index)
        decisions: dict[int, Decision] = {}
        for server, indexes in by_server.items():
            replies = server.run_many([judge_command((found[i],), TAKE) for i in indexes])
            for index, reply in zip(indexes, replies, strict=True):
                decisions[index] = self._conclude(claims[index], found[index], reply)
        return [decisions[index] for index in range(len(claims))]

    def _template_for(self, keys: list[str], cost: float) -> _Template | None:
        if not (self._is_uniform and self.budget.has_declared_limits(keys)):
            return None
        template = self._template
        if template is None or template.cost != cost:
            bucket = self.budget.declared_bucket(keys[0], cost)
            if not bucket.plan.fits(cost):
                return None
            whole = judge_command((bucket,), TAKE)
            before, _, after = whole.packed.partition(pack_arguments(keys[:1]))
            template = self._template = _Template(cost, before, after, whole.script)
        return template

    def _decide(self, tenant: str | None, cost: float, reply: Any) -> Decision:
        if type(reply) is int:
            return Decision(True, 0.0, None, False, quick_usage(self.budget.declared_plan, reply))
        key = self.budget.key(tenant)
        return self._conclude(
            Claim(self.budget, tenant, cost), self.budget.declared_bucket(key, cost), reply
        )

    def _conclude(self, claim: Claim, bucket: Bucket, reply: Any) -> Decision:
        if isinstance(reply, Exception):
            return self._take_slowly(claim)  # where the outage policy is
        try:
            answer = read_answer((bucket,), reply)
        except Stale as stale:
            self.budget.learn(claim.tenant, stale)
            self._template = None  # its calendar may have run out
            return self._take_slowly(claim)
        if answer.verdict != "taken" and self.budget.declared.shards > 1:
            return self._take_slowly(claim)
        judge.count((claim,), answer)
        return judge.conclude(claim, answer).decision()

    def _take_slowly(self, claim: Claim) -> Decision:
        """With no place to wait in, it tries every shard before it gives up."""
        first = judge.next_shard()
        refusals: list[Answer] = []
        for shard in range(first, first + self.budget.declared.shards):
            answer = judge.take((claim,), TAKE, shard)
            if answer.verdict == "taken":
                return answer.decision()
            refusals.append(answer)
        return judge.conclude(claim, min(refusals, key=lambda a: a.wait_s)).decision()
