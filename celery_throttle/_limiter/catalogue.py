"""Lists each throttle in Redis, so that operators can reach one that their own app lacks."""

from __future__ import annotations

import asyncio
import json
import time
from contextlib import suppress

from .._store.node import Unreachable
from .._store.plans import to_json
from .._store.scripts import command, pairs
from .._values import limits
from .budget import Budget, Declaration
from .runtime import Runtime

_KEPT_S = 400 * 86400  # after the last process began to use any throttle
_RETRY_S = 10.0


def add(budget: Budget) -> None:
    """Call it when a process first uses a throttle, for as long as it is not `is_listed`."""
    if time.monotonic() < budget.list_again_at:
        return
    budget.list_again_at, declared = time.monotonic() + _RETRY_S, budget.declared
    about = {
        "limits": declared.limits and limits.to_text(declared.limits),
        "shared": declared.shared,
        "shards": declared.shards,
        "has_overrides": declared.overrides is not None or declared.has_overrides_elsewhere,
    }
    key = budget.store.global_key("throttles")
    with suppress(Unreachable):
        entry = command("HSET", key, to_json(budget.name), to_json(about))
        budget.store.server(None).run_all([entry, command("EXPIRE", key, _KEPT_S)])
        budget.is_listed = True


def add_soon(budget: Budget) -> None:
    """`add`, for a caller that may be on an event loop."""
    try:
        asyncio.get_running_loop().run_in_executor(None, add, budget)
    except RuntimeError:
        add(budget)


def budgets(runtime: Runtime) -> dict[str, Budget]:
    """Those on the app's Redis, as last declared. Their `overrides` stay in their own process."""
    found = {}
    if store := runtime.store:
        for name, text in pairs(
            store.server(None).run(command("HGETALL", store.global_key("throttles")))
        ):
            about = json.loads(text)
            declared = Declaration(
                name=json.loads(name),
                limits=about["limits"] and limits.from_text(about["limits"]),
                shared=about["shared"],
                shards=about["shards"],
                has_overrides_elsewhere=about.get("has_overrides", False),
            )
            found[declared.name] = Budget(declared, runtime)
    return found
