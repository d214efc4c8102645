"""A line is the parked tasks of one tenant that wait for the same throttles, in one queue."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property, lru_cache

from .._values.tenants import key_part
from .plans import to_json

PRIORITY_BAND = 2**44  # a task's score in line is its rank times this, plus its arrival in ms


class Line:
    """Its names in Redis. It holds no connection."""

    def __init__(self, id: str) -> None:
        self.id = id
        self.queue, throttles = json.loads(id)
        self.throttles: list[tuple[str, str | None]] = [(n, tenant) for n, tenant in throttles]
        self.tenant = next((tenant for _, tenant in self.throttles if tenant is not None), None)
        self.queue_part, self.tenant_part = key_part(self.queue), tenant_part(self.tenant)

    @cached_property
    def name(self) -> str:
        return digest(to_json(self.throttles), 16) + digest(self.queue, 8)

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(key_part(name), tenant_part(tenant)) for name, tenant in self.throttles]

    def about(self, shared: Sequence[str]) -> str:
        """What park.lua keeps about a line. `shared` names its shared throttles."""
        counted = " ".join([self.queue_part, *dict.fromkeys(name for name, _ in self.labels)])
        about = {"id": self.id, "labels": self.labels, "counted": counted}
        return to_json({**about, "shared": rotation_name(shared)} if shared else about)

    @property
    def rotation(self) -> tuple[str, str] | None:
        """The name and the region, if this is a `rotation_id`."""
        names = [name for name, _ in self.throttles]
        return (names[1], names[2]) if names[:1] == [""] else None


line_named = lru_cache(maxsize=4096)(Line)


def line_id(queue: str, throttles: Sequence[tuple[str, str | None]]) -> str:
    """`throttles` are the names of those that the tasks wait for, each with its tenant."""
    return to_json([queue, throttles])


def rotation_name(shared: Sequence[str]) -> str:
    return "+".join(sorted(map(key_part, shared)))


def rotation_id(queue: str, shared: Sequence[str], region: str) -> str:
    """What stands in a shared bucket's queue for all the lines that wait for it. It has the form
    of a line's id, which is all that workers of format version 1 can read there."""
    return line_id(queue, [("", None), (rotation_name(shared), None), (region, None)])


def tenant_part(tenant: str | None) -> str:
    return "!" if tenant is None else key_part(tenant)


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:length]
