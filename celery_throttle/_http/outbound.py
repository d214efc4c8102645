"""What the client adapters share: whose turn a call takes, and what a refusal leads to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from .._limiter import control, running
from .._limiter.throttle import Throttle, optional_seconds
from .._limiter.turn import Turn
from .._values import parsing
from .._values.decision import RateLimited
from .._values.replies import Headers
from .._values.tenants import printable

Request = TypeVar("Request")
DEFAULT_TIMEOUT_S = 60.0


class Pacer(Generic[Request]):
    def __init__(
        self,
        throttle: Throttle | Callable[[Request], Throttle | None],
        tenant: object,
        cost: float | Callable[[Request], float],
        timeout_s: float | None,
    ) -> None:
        if not (isinstance(throttle, Throttle) or callable(throttle)):
            raise TypeError(f"throttle must be a Throttle or a function, not {throttle!r}")
        self._throttle, self._tenant = throttle, tenant
        self._cost = cost if callable(cost) else parsing.number("cost", cost)
        self._timeout_s = optional_seconds("timeout", timeout_s)

    def begin(self, request: Request) -> Call | None:
        """None if no throttle applies."""
        task = running.current.get()
        if task:
            task.calls += 1
        throttle = self._throttle(request) if callable(self._throttle) else self._throttle
        if throttle is None:
            return None
        tenant = self._tenant(request) if callable(self._tenant) else self._tenant
        cost = self._cost(request) if callable(self._cost) else self._cost
        return Call(throttle, tenant, cost, self._timeout_s)


class Call:
    """Take a `turn`, send, and repeat while `must_resend`."""

    def __init__(
        self, throttle: Throttle, tenant: object, cost: float, timeout_s: float | None
    ) -> None:
        self._claim = throttle._claim(tenant, cost)
        self._task = task = running.current.get()
        self._is_tasks_own = task is not None and task.holds(self._claim)
        self._clock = self._claim.budget.store.servers[0].clock
        self._deadline_s = None if timeout_s is None else self._clock.elapsed_s() + timeout_s

    def turn(self) -> Turn:
        claims, task = [self._claim], self._task
        if task and self._is_tasks_own:
            owed = task.spend(self._claim)
            # The start has only just been checked. Later calls must at least heed a pause.
            claims = [] if not owed and task.calls == 1 else [self._claim._replace(cost=owed)]
        left_s = None
        if self._deadline_s is not None:
            left_s = max(0.0, self._deadline_s - self._clock.elapsed_s())
        return Turn(claims, timeout_s=left_s, slot=not self._is_tasks_own, first=task is not None)

    def must_resend(self, status: int, headers: Headers, *, can_replay: bool) -> bool:
        """Observes the reply. Raises `RateLimited` for a refusal that is not to be resent."""
        budget, tenant, _ = self._claim
        pause_s = control.observe(budget, tenant, status, headers)
        # A 503 pauses too, but does not promise that the request had no effect.
        if not pause_s or status not in (403, 429):
            return False
        # Running the body again is harmless only if this call is all that it has sent.
        requeues = self._task and self._task.may_requeue and self._task.calls == 1
        if self._task:
            self._task.calls += 1
        if requeues or not can_replay:
            error = RateLimited(
                pause_s,
                f"throttle {budget.name!r}, tenant {printable(tenant)}: the API answered {status}",
            )
            error._paused_for = self._is_tasks_own
            raise error
        return True
