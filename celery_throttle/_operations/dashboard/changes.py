"""What an operator can do from a page. Each change returns a sentence that says what it did."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..._limiter import control
from ..._limiter.budget import Budget
from ..._values import parsing
from ..._values.limits import from_keywords
from .. import display, survey
from .ids import label


class Aim(NamedTuple):
    budget: Budget
    target: control.Target
    words: str


def aim(change: str, budget: Budget, query: Mapping[str, str]) -> Aim:
    """Every tenant has to be asked for by name, so that a lost parameter cannot purge them all."""
    if ("tenant" in query) == (query.get("all") == "true"):
        raise ValueError("give either a tenant, or all=true")
    if "tenant" not in query:
        return Aim(budget, control.ALL, f"all tenants of {label(budget.name)}")
    if budget.shared and change != "purge":
        raise ValueError(f"{label(budget.name)} is one bucket shared by all tenants")
    return Aim(budget, query["tenant"], f"tenant {label(query['tenant'])} of {label(budget.name)}")


def pause(at: Aim, *, duration: object = None) -> str:
    span_s = _seconds(duration)
    control.pause(at.budget, at.target, span_s)
    return f"Paused {at.words} {f'for {display.span(span_s)}' if span_s else 'until resumed'}."


def resume(at: Aim) -> str:
    control.resume(at.budget, at.target)
    if isinstance(at.target, str) and survey.status(at.budget, at.target).paused:
        raise ValueError(f"{at.words} is still paused, because the whole throttle is")
    return f"Resumed {at.words}."


def override(at: Aim, *, limits: object = None, duration: object = None) -> str:
    parsed = from_keywords(limits) if isinstance(limits, Mapping) else None
    if parsed is None:
        raise ValueError("give at least one limit")
    ttl_s = _seconds(duration)
    control.set_limits(at.budget, at.target, parsed, ttl_s)
    length = f" for {display.span(ttl_s)}" if ttl_s else ""
    return f"Set {at.words} to {display.limits(parsed)}{length}."


def clear(at: Aim) -> str:
    control.set_limits(at.budget, at.target, None, None)
    return f"Removed the override of {at.words}."


def purge(at: Aim) -> str:
    return f"Revoked {control.purge(at.budget, at.target):,} waiting tasks of {at.words}."


def _seconds(duration: object) -> float | None:
    if duration is None:
        return None
    if not (span_s := parsing.seconds("duration", duration)):
        raise ValueError("duration must be more than 0; leave it out for no end")
    return span_s


BY_NAME: dict[str, Callable[..., str]] = {
    change.__name__: change for change in (pause, resume, override, clear, purge)
}


def check_options(change: str, options: Any) -> None:
    known = BY_NAME[change].__kwdefaults__ or {}
    if not isinstance(options, dict):
        raise ValueError("the body must be a JSON object")
    for name in options.keys() - known.keys():
        raise ValueError(f"{change} has no option {name!r}{parsing.suggestion(name, known)}")
