"""Tenant ids are untrusted text."""

from __future__ import annotations

import hashlib
import re
from enum import Enum
from urllib.parse import quote, unquote

_PLAIN = re.compile(r"[\w.@~-]{1,128}", re.ASCII).fullmatch


def normalise(tenant: object) -> str:
    """The one spelling of an id: 42 and "42" are the same tenant."""
    if type(tenant) is str:
        return tenant
    if isinstance(tenant, Enum):
        return normalise(tenant.value)
    if isinstance(tenant, bytes):
        return tenant.decode("utf-8", "surrogateescape")
    if isinstance(tenant, (tuple, list)):  # JSON turns one into the other
        return repr([normalise(part) for part in tenant])
    # Without a __str__ of its own an object prints its address, or its items in any order.
    if not isinstance(tenant, (int, float)) and type(tenant).__str__ is object.__str__:
        given = "None" if tenant is None else f"a {type(tenant).__name__}"
        raise ValueError(f"a tenant id must be text, a number or a UUID, not {given}")
    return str(tenant)


def key_part(text: str) -> str:
    """`text` free of braces, colons and globs. Different texts give different parts."""
    if _PLAIN(text):
        return text
    raw = text.encode("utf-8", "surrogatepass")
    return "#" + hashlib.sha256(raw).hexdigest() if len(raw) > 128 else encoded(text)


def encoded(text: str) -> str:
    return quote(text.encode("utf-8", "surrogatepass"), safe="@") or "%"


def from_key_part(part: str) -> str | None:
    """None for a long id, of which the key has only a hash."""
    if part.startswith("#"):
        return None
    return "" if part == "%" else unquote(part, errors="surrogatepass")


def printable(tenant: str | None) -> str:
    """Safe for a log line or a terminal."""
    if tenant is None:
        return "-"
    if _PLAIN(tenant):
        return tenant
    return ascii(tenant if len(tenant) <= 128 else f"{tenant[:100]}...{tenant[-25:]}")
