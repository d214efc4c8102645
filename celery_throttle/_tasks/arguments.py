"""Finds a call's tenant and cost among its arguments and headers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature
from typing import Any

from .._values import parsing

Reader = Callable[[Sequence[Any], Mapping[str, Any], Mapping[str, Any]], Any]
MISSING: Any = object()

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def can_supply(signature: Signature, rule: object) -> bool:
    if not isinstance(rule, str) or rule.startswith("header:"):
        return True
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    return rule.partition(".")[0] in signature.parameters or Parameter.VAR_KEYWORD in kinds


def check_rule(signature: Signature, keyword: str, rule: Any, owner: str) -> None:
    if not can_supply(signature, rule):
        hint = parsing.suggestion(rule.partition(".")[0], signature.parameters)
        raise ValueError(f"{keyword}={rule!r} is not an argument of {owner}{hint}")


def default_tenant(signature: Signature) -> Reader:
    """Gives MISSING for a call that names no tenant at all."""
    readers = [
        _argument(signature, "tenant_id"),
        _argument(signature, "tenant"),
        _header("tenant_id"),
    ]

    def read(args: Sequence[Any], kwargs: Mapping[str, Any], headers: Mapping[str, Any]) -> Any:
        for reader in readers:
            if (value := reader(args, kwargs, headers)) is not MISSING:
                return value
        return MISSING

    return read


def named_tenant(signature: Signature, rule: str) -> Reader:
    root, *path = [rule] if rule.startswith("header:") else rule.split(".")
    reader = _header(root[7:].strip()) if root.startswith("header:") else _argument(signature, root)

    def read(args: Sequence[Any], kwargs: Mapping[str, Any], headers: Mapping[str, Any]) -> Any:
        value = reader(args, kwargs, headers)
        for step in path:
            if isinstance(value, Mapping):
                value = value.get(step, MISSING)
            elif isinstance(value, (list, tuple)) and step.isdigit():
                value = value[int(step)]
            else:
                value = getattr(value, step, MISSING)
        if value is MISSING:
            raise LookupError(f"the call has no {rule!r}")
        return value

    return read


def applied(signature: Signature, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of the task's arguments, however the caller passed them: by name if its
    own parameters are named after the task's, else by position."""
    try:
        own = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a builtin
        own = [Parameter("args", Parameter.VAR_POSITIONAL)]
    names = {parameter.name for parameter in own if parameter.kind not in _STARRED}
    kinds = {parameter.kind for parameter in own}
    plain = {name for name, p in signature.parameters.items() if p.kind not in _STARRED}
    by_name = names <= plain and not kinds & {Parameter.VAR_POSITIONAL, Parameter.POSITIONAL_ONLY}

    def call(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        if not by_name:
            return function(*bound.args, **bound.kwargs)
        if Parameter.VAR_KEYWORD in kinds:
            return function(**{**bound.kwargs, **{name: bound.arguments[name] for name in plain}})
        return function(**{name: bound.arguments[name] for name in names})

    return call


def _header(name: str) -> Reader:
    return lambda args, kwargs, headers: headers.get(name, MISSING)


def _argument(signature: Signature, name: str) -> Reader:
    parameter = signature.parameters.get(name)
    positional = [p.name for p in signature.parameters.values() if p.kind in _POSITIONAL]
    index = positional.index(name) if name in positional else 10**9
    default = (
        MISSING if parameter is None or parameter.default is Parameter.empty else parameter.default
    )
    return lambda args, kwargs, headers: (
        args[index] if index < len(args) else kwargs.get(name, default)
    )
