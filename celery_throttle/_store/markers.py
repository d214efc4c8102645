"""Speaks to markers.lua: lets only one copy of a moved message go on."""

from __future__ import annotations

from .lines import Line
from .scripts import command, evaluate
from .servers import Server
from .store import Store

_KEPT_S = 7 * 86400  # outlasts any redelivery; only a crash leaves a marker behind


class Markers:
    """The markers of one line. They are where workers of every format version look for them."""

    def __init__(self, store: Store, line: Line, server: Server | None = None) -> None:
        self.server = server or store.server(line.tenant)
        self._prefix = store.line_key(line.id, line.tenant)
        # In Cluster the script that parks can reach only the backlog's own slot.
        self._parking_prefix = store.backlog_root if self.server.clustered else self._prefix

    def parking_key(self, source: str) -> str:
        return f"{self._parking_prefix}:claim:{source}"

    def open(self, source: str) -> str:
        """Marks that `source` is about to be copied to the broker. Returns the marker's key."""
        key = f"{self._prefix}:claim:{source}"
        self.server.run(command("SET", key, "open", "NX", "EX", _KEPT_S))
        return key

    def copy_arrives(self, source: str, name: str, released_due_us: int | None) -> bool:
        """False if the source, or another copy of it, has gone ahead."""
        return bool(self._run(self._prefix, source, name, 0, released_due_us or ""))

    def source_returns(self, name: str) -> str:
        """The name under which a redelivered message goes on, or "" if a copy of it has."""
        for prefix in dict.fromkeys([self._parking_prefix, self._prefix]):
            name = name and self._run(prefix, "", name, 1, "")
        return name

    def _run(self, prefix: str, *arguments: str | int) -> str:
        script = self.server.clock.scripts.markers
        name: bytes = self.server.run(evaluate(script, [prefix], *arguments))
        return name.decode()
