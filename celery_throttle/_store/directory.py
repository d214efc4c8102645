"""Finds and counts the parked tasks of one region. It changes nothing."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._values.tenants import from_key_part, key_part
from .backlog import Backlog, Description
from .lines import PRIORITY_BAND, Line, line_named, tenant_part
from .scripts import Argument, command, pairs
from .servers import Server

_BATCH = 500
_LIVE_MS = 10_000


class LineFacts(NamedTuple):
    length: int
    oldest_us: int  # the earliest arrival
    first: Description  # empty if the line is


class Directory:
    def __init__(self, backlog: Backlog) -> None:
        self.backlog, self.server, self._root = backlog, backlog.server, backlog.root

    def lines(
        self, throttle: str | None = None, tenants: Sequence[str | None] = ()
    ) -> Iterator[list[Line]]:
        """In batches: of some tenants, of a whole throttle, or all."""
        for names in listed(self.server, self._root + "directory", throttle, tenants):
            yield list(self._named(names).values())

    def longest(self, throttle: str, most: int) -> list[tuple[Line, int]]:
        names = self._command("ZREVRANGE", f"lengths:{key_part(throttle)}", 0, most - 1)
        lines = list(self._named(names).values())
        return list(zip(lines, self.lengths(lines), strict=True))

    def lengths(self, lines: Sequence[Line]) -> list[int]:
        return self.server.run_all([command("ZCARD", self._line_key(line)) for line in lines])

    def parked(self, throttle: str) -> int:
        part = key_part(throttle)
        return sum(count for (_, *throttles), count in self._counts() if part in throttles)

    def parked_by_queue(self, throttle: str | None = None) -> Counter[str]:
        found: Counter[str] = Counter()
        for (queue, *throttles), count in self._counts():
            if throttle is None or key_part(throttle) in throttles:
                found[from_key_part(queue) or queue] += count
        return found

    def facts(self, line: Line) -> LineFacts:
        key, first = self._line_key(line), self.tasks(line, 1)
        length = self.server.run(command("ZCARD", key))
        return LineFacts(length, oldest_us(self.server, key), first[0] if first else {})

    def tasks(self, line: Line, most: int) -> list[Description]:
        """The first ones in a line."""
        entries = self.server.run(command("ZRANGE", self._line_key(line), 0, most - 1))
        texts = self._command("HMGET", "tasks", *(b"d" + e for e in entries)) if entries else []
        return [json.loads(text) for text in texts if text]

    def find(self, task_id: str) -> tuple[Description, int] | None:
        """A parked task, and how many are ahead of it in line: -1 if it has been revoked."""
        entry = self._command("HGET", "tasks", "i" + key_part(task_id)) or b""
        text, reason = self._command("HMGET", "tasks", b"d" + entry, b"x" + entry)
        if not text:
            return None
        found: Description = json.loads(text)
        ahead = self.server.run(command("ZRANK", self._line_key(line_named(found["line"])), entry))
        if ahead is None:
            return (found, -1) if reason else None
        return found, ahead

    def due_tenants(self, queue: str, most: int, *, within_ms: int = 0) -> tuple[list[str], int]:
        """Those whose countdown is over, as an even sample of about `most`; and how many."""
        part, by_ms = key_part(queue), self._now_ms() + within_ms
        ready, due = f"ready:{part}", f"due:{part}"
        groups = [
            (ready, self._command("ZCARD", ready)),
            (due, self._command("ZCOUNT", due, "-inf", by_ms)),
        ]
        names, total = self._sample(groups, most)
        rotations = [f"rotation:{part}:{name[1:]}" for name in names if name.startswith(" ")]
        waiting = self._sample([(key, self._command("ZCARD", key)) for key in rotations], most)
        sample = [name for name in (*names, *waiting[0]) if not name.startswith(" ")]
        unique = list(dict.fromkeys(sample))
        return unique, total - len(rotations) + waiting[1] - (len(sample) - len(unique))

    def lines_of(self, queue: str, tenant_parts: Sequence[str]) -> list[Line]:
        records = self.tenant_records(queue, tenant_parts)
        return list(self._named([n for r in records for n in r.get("lines", ())]).values())

    def tenant_records(self, queue: str, tenant_parts: Sequence[str]) -> list[dict[str, Any]]:
        keys = [f"{self._root}tenant:{key_part(queue)}:{part}" for part in tenant_parts]
        texts = self.server.run_all([command("GET", key) for key in keys])
        return [json.loads(text or "{}") for text in texts]

    def live_workers(self) -> dict[str, dict[str, Any]]:
        """What each says of itself: its `queues` and its `processes`."""
        names = self._command("ZRANGEBYSCORE", "workers", self._now_ms() - _LIVE_MS, "+inf")
        texts = self._command("HMGET", "roster", *names) if names else []
        return {n.decode(): json.loads(t) for n, t in zip(names, texts, strict=True) if t}

    def drops(self, throttle: str, tenants: Sequence[str | None] = ()) -> Counter[str]:
        """Tasks dropped lately, by "max_backlog" or "coalesce": of one tenant, or of all."""
        name = ":".join([key_part(throttle), *map(tenant_part, tenants)])
        found = pairs(self._command("HGETALL", f"drops:{name}"))
        return Counter({reason.decode(): int(count) for reason, count in found})

    def starts(self) -> dict[str, int]:
        """Running totals of the throttled tasks started, by queue."""
        found = pairs(self._command("HGETALL", "starts"))
        return {queue.decode(): int(count) for queue, count in found}

    def _sample(self, groups: list[tuple[str, int]], most: int) -> tuple[list[str], int]:
        """Evenly from the first so many members of each sorted set, and how many those are."""
        total = sum(count for _, count in groups)
        step = total // most + 1
        spans = [(key, 0, count - 1) for key, count in groups if count]
        if step > 1:
            spans = [(key, at, at) for key, count in groups for at in range(0, count, step)]
        found = self.server.run_all([command("ZRANGE", self._root + k, a, b) for k, a, b in spans])
        return [name.decode() for names in found for name in names], total

    def _named(self, names: Sequence[bytes | str]) -> dict[bytes | str, Line]:
        texts = self._command("HMGET", "lines", *names) if names else []
        found = zip(names, texts, strict=True)
        return {name: line_named(json.loads(text)["id"]) for name, text in found if text}

    def _counts(self) -> list[tuple[list[str], int]]:
        found = pairs(self._command("HGETALL", "counts"))
        return [(field.decode().split(), int(count)) for field, count in found]

    def _now_ms(self) -> int:
        self.backlog.run()  # which reads Redis's clock
        return self.server.clock.now_us() // 1000

    def _line_key(self, line: Line) -> str:
        return f"{self._root}line:{line.name}"

    def _command(self, name: str, suffix: str, *arguments: Argument) -> Any:
        return self.server.run(command(name, self._root + suffix, *arguments))


def listed(
    server: Server, key: str, throttle: str | None, tenants: Sequence[str | None]
) -> Iterator[list[bytes]]:
    """From a sorted set of "<throttle> <tenant> <line>": the lines, in batches."""
    start = "" if throttle is None else key_part(throttle) + " "
    for prefix in [f"{start}{tenant_part(tenant)} " for tenant in tenants] or [start]:
        low, high = b"[" + prefix.encode(), b"(" + prefix.encode() + b"\xff"
        while found := server.run(command("ZRANGEBYLEX", key, low, high, "LIMIT", 0, _BATCH)):
            yield [listing.split(b" ", 2)[2] for listing in found]
            low = b"(" + found[-1]
            if len(found) < _BATCH:
                break


def oldest_us(server: Server, key: str) -> int:
    """The earliest arrival in a line, over all priorities; 0 if it is empty."""
    arrivals_ms, low = [], 0
    while found := server.run(command("ZRANGEBYSCORE", key, low, "+inf", *_FIRST)):
        rank, arrival_ms = divmod(int(float(pairs(found)[0][1])), PRIORITY_BAND)
        arrivals_ms.append(arrival_ms)
        low = (rank + 1) * PRIORITY_BAND
    return min(arrivals_ms, default=0) * 1000


_FIRST = ("WITHSCORES", "LIMIT", 0, 1)
