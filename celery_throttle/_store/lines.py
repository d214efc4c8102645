"""Speaks to line.lua: the parked tasks of one tenant, bound for one queue."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from .._values.tenants import key_part
from .plans import to_json
from .scripts import Argument, Command, evaluate
from .servers import Server
from .store import Store

_PRIORITY_BAND = 2**44  # above any arrival time in milliseconds
_PURGE_BATCH = 500


class Candidate(NamedTuple):
    entry: str
    description: dict[str, Any]
    why: str  # "turn", "revoked", or "now" whatever the limit says


class Checkout(NamedTuple):
    due_us: int  # when the line was to be looked at
    order: int  # its arrival in the buckets' queues, or 0
    hold_off_us: int  # nonzero while earlier releases have not been received
    candidates: list[Candidate]


class Description(NamedTuple):
    length: int
    oldest_us: int
    rank: int  # -1 if the entry is not in line
    entry: dict[str, Any]


def line_id(queue: str, claims: Sequence[tuple[str, str | None]]) -> str:
    """`claims` are the names of the throttles that the tasks wait for, each with its tenant."""
    return to_json([queue, claims])


class Line:
    def __init__(self, store: Store, id: str, server: Server | None = None) -> None:
        """`server` is where the line was found: its tenant may have changed region since."""
        self.id = id
        self.queue, claims = json.loads(id)
        self.claims: list[tuple[str, str | None]] = [(name, tenant) for name, tenant in claims]
        tenant = next((tenant for _, tenant in self.claims if tenant is not None), None)
        self.server = server or store.server(tenant)
        self.region = store.region_of(self.server)
        self.key = store.line_key(id, tenant)

    @staticmethod
    def queue_of(id: str) -> str:
        return str(json.loads(id)[0])

    @cached_property
    def labels(self) -> str:
        return to_json([label(name, tenant) for name, tenant in self.claims])

    def park_command(
        self,
        entry: str,
        message: bytes,
        description: dict[str, Any],
        *,
        rank: int,
        since_us: int,
        deadline_us: int | None,
        source: str,
        only_behind_others: bool,
    ) -> Command:
        """For `Schedule.park` to run."""
        score = rank * _PRIORITY_BAND + since_us // 1000
        return self._command(
            "park",
            entry,
            score,
            to_json(description),
            message,
            deadline_us or "",
            source,
            int(only_behind_others),
        )

    def open_claim(self, source: str) -> None:
        self._run("open", source)

    def settle_command(self, sources: Sequence[str]) -> Command:
        return self._command("settle", *sources)

    def arrive(self, source: str, copy: str, due_us: int | None, *, redelivered: bool) -> str:
        """The name under which this copy goes on, or "" if it is a duplicate."""
        name: bytes = self._run("arrive", source, copy, due_us or "", int(redelivered))
        return name.decode()

    def checkout(self, most: int, lock_us: int, last_death_us: int) -> Checkout | None:
        reply = self._run("checkout", most, lock_us, last_death_us)
        if not reply:
            return None
        words = iter(reply[3:])
        candidates = [
            Candidate(entry.decode(), json.loads(description), why.decode())
            for entry, description, why in zip(words, words, words, strict=True)
        ]
        return Checkout(reply[0], reply[1], reply[2], candidates)

    def fetch(self, entries: Sequence[str]) -> list[bytes]:
        return self._run("fetch", *entries) if entries else []

    def commit(
        self, look_us: int, order: int, released: Sequence[tuple[str, int]]
    ) -> tuple[int, int]:
        """The line's length, and when to look next; 0 if the line is gone."""
        length, look_us = self._run(
            "commit", look_us, order, *(x for pair in released for x in pair)
        )
        return length, look_us

    def revoke(self, entry: str) -> None:
        self._run("revoke", entry)

    def purge(self) -> int:
        total = 0
        while True:
            batch: int = self._run("purge", _PURGE_BATCH)
            total += batch
            if batch < _PURGE_BATCH:
                return total

    def describe(self, entry: str = "") -> Description:
        length, oldest_ms, rank, description = self._run("describe", entry)
        return Description(length, oldest_ms * 1000, rank, json.loads(description or "{}"))

    def _command(self, *arguments: Argument) -> Command:
        return evaluate(self.server.clock.scripts.line, [self.key], *arguments)

    def _run(self, *arguments: Argument) -> Any:
        return self.server.run(self._command(*arguments))


def label(name: str, tenant: str | None) -> tuple[str, str]:
    return key_part(name), "!" if tenant is None else key_part(tenant)
