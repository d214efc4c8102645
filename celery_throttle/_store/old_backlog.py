"""The parked tasks of format version 1: read like a `Directory`, until workers have moved them."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._values.tenants import key_part
from .backlog import Backlog, Description
from .directory import Directory, LineFacts, listed, oldest_us
from .lines import Line, line_named
from .plans import to_json
from .scripts import Argument, command, evaluate, pairs
from .store import Store

_BATCH = 100

# Parks one task anew, given its line, entry, description, message and whether it is revoked.
# It may be called twice for one entry.
Repark = Callable[[Line, str, Description, bytes, bool], None]


class OldBacklog:
    def __init__(self, backlog: Backlog) -> None:
        self.server, self._store = backlog.server, backlog.store
        self._schedule = self._store.global_key("schedule")
        self._unfinished = backlog.root + "moving"  # the lines that a crash would leave half moved

    @property
    def backlog(self) -> OldBacklog:
        """What can wake and purge its lines."""
        return self

    def lines(
        self, throttle: str | None = None, tenants: Sequence[str | None] = ()
    ) -> Iterator[list[Line]]:
        for ids in listed(self.server, self._schedule + ":directory", throttle, tenants):
            yield [line_named(line_id.decode()) for line_id in ids]

    def longest(self, throttle: str, most: int) -> list[tuple[Line, int]]:
        key = f"{self._schedule}:lengths:{key_part(throttle)}"
        found = pairs(self._command("ZREVRANGE", key, 0, most - 1, "WITHSCORES"))
        return [(line_named(line_id.decode()), int(float(length))) for line_id, length in found]

    def parked(self, throttle: str) -> int:
        return int(self._command("HGET", self._schedule + ":totals", key_part(throttle)) or 0)

    def parked_by_queue(self) -> Counter[str]:
        found: Counter[str] = Counter()
        for line in self._all_lines():
            found[line.queue] += self._command("ZCARD", self._key(line) + ":order")
        return found

    def facts(self, line: Line) -> LineFacts:
        key = self._key(line) + ":order"
        first = self._describe(line, b"".join(self._command("ZRANGE", key, 0, 0)))
        return LineFacts(self._command("ZCARD", key), oldest_us(self.server, key), first)

    def find(self, task_id: str) -> tuple[Description, int] | None:
        place = self._command("HGET", self._schedule + ":tasks", task_id.encode(errors="replace"))
        if not place:
            return None
        entry, _, line_id = place.partition(b" ")
        line = line_named(line_id.decode())
        ahead = self._command("ZRANK", self._key(line) + ":order", entry)
        found = self._describe(line, entry)
        return (found, -1 if ahead is None else ahead) if found else None

    def wake(self, lines: Sequence[Line]) -> None:
        self.server.run_all([command("ZADD", self._schedule, "XX", 0, line.id) for line in lines])

    def purge(self, line: Line) -> int:
        total = 0
        while batch := self._run(self._key(line), "purge", _BATCH):
            total += batch
        return total

    def move_some(self, repark: Repark, queues: Sequence[str]) -> bool:
        """Moves a batch from each of a few lines of these queues. Returns whether it moved any.
        Other queues may have only workers of version 1, which could not read them afterwards."""
        ids, cursor = self._command("SRANDMEMBER", self._unfinished, 5), b"0"
        prefixes = tuple(to_json([queue, 0])[:-2].encode() for queue in queues)
        while len(ids) < 10:
            cursor, found = self._command("ZSCAN", self._schedule, cursor, "COUNT", 200)
            ids += [line_id for line_id in found[::2] if line_id.startswith(prefixes)]
            if int(cursor) == 0:
                break
        moved = [self._move(line_named(i.decode()), repark) for i in dict.fromkeys(ids[:15])]
        return any(moved)

    def _move(self, line: Line, repark: Repark) -> bool:
        key = self._key(line)
        self._command("SADD", self._unfinished, line.id)
        reserved = self._run(self._schedule, "reserve", line.id)
        if (taken := self._run(key, "take", _BATCH)) is None:
            return False
        has_more, batch = taken[0], pairs(taken[1])
        for entry, stored in batch:
            text, _, message = stored[1:].partition(b"\n")
            repark(line, entry.decode(), _description(line, text), message, stored[:1] == b"1")
        if batch:
            self._command("HDEL", key + ":moving", *(entry for entry, _ in batch))
        if not has_more:
            self._run(self._schedule, "close", line.id, to_json(line.labels), reserved)
            self._command("SREM", self._unfinished, line.id)
        return bool(batch) or not has_more

    def _all_lines(self) -> list[Line]:
        return [line_named(i.decode()) for i in self._command("ZRANGE", self._schedule, 0, -1)]

    def _describe(self, line: Line, entry: bytes) -> Description:
        text = self._command("HGET", self._key(line) + ":entries", b"i" + entry)
        return _description(line, text) if text else {}

    def _key(self, line: Line) -> str:
        return self._store.line_key(line.id, line.tenant)

    def _command(self, name: str, key: str, *arguments: Argument) -> Any:
        return self.server.run(command(name, key, *arguments))

    def _run(self, key: str, *arguments: Argument) -> Any:
        return self.server.run(evaluate(self.server.clock.scripts.old_backlog, [key], *arguments))


def _description(line: Line, text: bytes) -> Description:
    old = json.loads(text)
    return {
        "queue": line.queue_part,
        "tenant": line.tenant_part,
        "id": key_part(old["id"]),
        "name": key_part(old["task"]),
        "line": line.id,
        "costs": old["costs"],
        "header": old["ticket"],
        "arrived": old["ticket"]["since"],
    }


def directories(store: Store) -> list[Directory | OldBacklog]:
    """Everywhere that tasks may be parked: each region, in each format."""
    regions = [Backlog(store, server) for server in store.servers]
    return [kind(backlog) for backlog in regions for kind in (Directory, OldBacklog)]
