"""Speaks to schedule.lua: one region's lines, and when each needs a look."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._values.tenants import key_part
from .lines import Line, label
from .node import Unreachable
from .scripts import Argument, Command, command, evaluate
from .servers import Server
from .store import Store

_BATCH = 500


class Lease(NamedTuple):
    until_us: int
    lines_in_all: int
    last_death_us: int  # when a worker was last found to have died; 0 if none has
    line_ids: list[str]


class Schedule:
    def __init__(self, store: Store, server: Server) -> None:
        self.server = server
        self._key = store.global_key("schedule")

    def park(self, line: Line, parking: Command, task_id: str, entry: str) -> tuple[int, bool]:
        """Parks a task and puts it on the books. Returns the line's length (0 if it did not
        park), and whether the line needs a look at once."""
        commands = [parking]
        if not self.server.clustered:
            commands.append(
                self._evaluate("follow", line.id, line.labels, line.key, task_id, entry)
            )
        length, urgent = self.server.run_all(commands)[0]
        if length and (urgent or self.server.clustered):
            try:
                self._run("enlist", line.id, line.labels, length, urgent, task_id, entry)
            except Unreachable as error:
                error.was_sent = True  # the parking was
                raise
        return length, bool(urgent)

    def enlist(self, line: Line) -> None:
        self._run("enlist", line.id, line.labels, "", 1)

    def wake(self, line_ids: Sequence[str]) -> None:
        if line_ids:
            self._run("wake", *line_ids)

    def lease(self, most: int, span_us: int, worker: str) -> Lease:
        now_us, until_us, lines_in_all, death_us, *line_ids = self._run(
            "lease", most, span_us, worker
        )
        self.server.clock.hear(now_us)
        return Lease(until_us, lines_in_all, death_us, [line_id.decode() for line_id in line_ids])

    def sign_off(self, worker: str) -> None:
        self._command("ZREM", ":workers", worker)

    def finish(
        self, line: Line, lease: Lease, look_us: int, length: int, task_ids: Sequence[str]
    ) -> None:
        self._run("finish", line.id, line.labels, lease.until_us, look_us, length, *task_ids)

    def postpone(self, line_id: str, look_us: int) -> None:
        self._command("ZADD", "", "XX", look_us, line_id)

    def line_ids(
        self, throttle: str | None = None, tenants: Sequence[str | None] = ()
    ) -> Iterator[list[str]]:
        """In batches: of some tenants, of a whole throttle, or all."""
        prefixes = [" ".join(label(throttle or "", tenant)) + " " for tenant in tenants]
        for prefix in prefixes or ["" if throttle is None else key_part(throttle) + " "]:
            low, high = b"[" + prefix.encode(), b"(" + prefix.encode() + b"\xff"
            while found := self._command(
                "ZRANGEBYLEX", ":directory", low, high, "LIMIT", 0, _BATCH
            ):
                yield [listing.split(b" ", 2)[2].decode() for listing in found]
                low = b"(" + found[-1]
                if len(found) < _BATCH:
                    break

    def longest(self, throttle: str, most: int) -> list[tuple[str, int]]:
        found = self._command(
            "ZREVRANGE", f":lengths:{key_part(throttle)}", 0, most - 1, "WITHSCORES"
        )
        return [(line_id.decode(), int(float(length))) for line_id, length in pairs(found)]

    def parked(self, throttle: str) -> int:
        return int(self._command("HGET", ":totals", key_part(throttle)) or 0)

    def find(self, task_ids: Sequence[str]) -> list[tuple[str, str]]:
        """The entry and the line of each of these tasks that is parked."""
        places = (found.decode() for found in self._command("HMGET", ":tasks", *task_ids) if found)
        return [(entry, line_id) for entry, _, line_id in (p.partition(" ") for p in places)]

    def rules_changed(self, fingerprint: str) -> bool:
        """Whether the last worker to start had other throttles or settings."""
        before = self._command("SET", ":rules", fingerprint, "EX", 30 * 86400, "GET")
        return bool(before != fingerprint.encode())

    def _command(self, name: str, suffix: str, *arguments: Argument) -> Any:
        return self.server.run(command(name, self._key + suffix, *arguments))

    def _evaluate(self, *arguments: Argument) -> Command:
        return evaluate(self.server.clock.scripts.schedule, [self._key], *arguments)

    def _run(self, *arguments: Argument) -> Any:
        return self.server.run(self._evaluate(*arguments))


def pairs(reply: Any) -> list[tuple[Any, Any]]:
    """A hash, or members with scores, from either RESP2 or RESP3."""
    if isinstance(reply, dict):
        return list(reply.items())
    if reply and isinstance(reply[0], list):
        return [(first, second) for first, second in reply]
    return list(zip(reply[::2], reply[1::2], strict=True))


def schedules(store: Store) -> list[Schedule]:
    return [Schedule(store, server) for server in store.servers]
