"""The throttled task whose body is running, as seen from inside it."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

from .budget import Claim
from .runtime import Runtime


@dataclass(slots=True)
class Running:
    runtime: Runtime
    claims: Sequence[Claim]
    # The uses of `throttled` that this start paid for, until their wrappers are entered.
    # A second entry is a new call, and pays again.
    paid: set[object]
    may_requeue: bool = False  # it came from a queue, and has not been sent back too often
    sent_back: bool = False
    calls: int = 0  # outbound calls so far
    spent: dict[str, float] = field(default_factory=dict)  # of each start token, on those calls

    def claim_on(self, throttle: str) -> Claim | None:
        return next((claim for claim in self.claims if claim.budget.name == throttle), None)

    def holds(self, claim: Claim) -> bool:
        """Whether the task has this bucket's slot: asking again, it would wait for itself."""
        own = self.claim_on(claim.budget.name)
        return own is not None and (own.tenant == claim.tenant or claim.budget.shared)

    def spend(self, claim: Claim) -> float:
        """Pays for a call out of what the start was charged. Returns what is still owed."""
        own, spent = self.claim_on(claim.budget.name), self.spent.get(claim.budget.name, 0)
        paid = min(claim.cost, own.cost - spent) if own else 0
        self.spent[claim.budget.name] = spent + paid
        return claim.cost - paid

    def tenant_for(self, throttle: str) -> str | None:
        if claim := self.claim_on(throttle):
            return claim.tenant
        return next((claim.tenant for claim in self.claims if claim.tenant is not None), None)


current: ContextVar[Running | None] = ContextVar("celery_throttle_running", default=None)
