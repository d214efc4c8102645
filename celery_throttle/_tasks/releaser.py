"""A thread in every worker that moves parked tasks back to the broker as their places near.

There is no leader. Each releaser leases the lines that are due, and a lease that is not
finished runs out by itself.
"""

from __future__ import annotations

import hashlib
import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from .._limiter.budget import Recent
from .._limiter.turn import new_ticket
from .._store import health
from .._store.lines import Candidate, Checkout, Line
from .._store.node import Unreachable
from .._store.process import log_rarely, logger
from .._store.schedule import Lease, Schedule, schedules
from . import config, internals
from .broker import Broker, Envelope
from .choice import Choice
from .decorator import rules_of
from .ticket import Ticket

_POLL_S = 0.2
_LEASE_US = 2_000_000
_LINES_PER_LEASE = 16
_MOST_PER_LOOK = 100
_SPARE_LOOKS_PER_S = 5  # across all workers and lines
_ACK_LANDS_S = 2.0


@contextmanager
def _trying_again_later() -> Iterator[None]:
    try:
        yield
    except Unreachable:
        pass  # logged where the outage began
    except Exception as error:
        message = "Could not release parked tasks; will try again: %r"
        log_rarely(logging.ERROR, "releaser", message, error)


class Releaser:
    def __init__(self, app: Any) -> None:
        self._app, self._name = app, new_ticket()
        self._runtime = config.runtime_of(app)
        self._broker = Broker(app)
        self._thread: threading.Thread | None = None
        self._stopping = False
        self._nudged = threading.Event()
        self._acked: deque[tuple[float, str, str]] = deque()
        self._revoked: deque[str] = deque(maxlen=100_000)
        self._batch_sizes: Recent[int] = Recent()
        self._swept_at_step: dict[Schedule, int] = {}

    def start(self) -> None:
        if self._thread is None and self._runtime.store is not None:
            self._nudged = threading.Event()
            self._thread = threading.Thread(target=self._run, name="throttle-releaser", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self.nudge()
        if self._thread:
            self._thread.join(2)

    def nudge(self) -> None:
        self._nudged.set()

    def revoke_later(self, task_ids: Iterable[str]) -> None:
        """Workers forget a revoke after some hours, or a restart; a parked task may not."""
        self._revoked.extend(map(str, task_ids))
        self.nudge()

    def settle_later(self, line: Line, source: str) -> None:
        """Drops a move's claim once the broker has surely had the acknowledgement."""
        self._acked.append((time.monotonic() + _ACK_LANDS_S, line.id, source))

    def forget_acks(self) -> None:
        """The connection is going, perhaps with acknowledgements in it: keep their claims."""
        self._acked = deque()

    def _run(self) -> None:
        assert self._runtime.store is not None
        regions = schedules(self._runtime.store)
        while not self._stopping:
            self._nudged.clear()
            more = False
            for schedule in regions:
                with _trying_again_later():
                    self._sweep_if_needed(schedule)
                    more = self._release_due(schedule) or more
            with _trying_again_later():
                self._settle()
                self._revoke(regions)
            if not more:
                internals.close_old_database_connections()
                self._nudged.wait(_POLL_S)
        for schedule in regions:
            with suppress(Unreachable):
                schedule.sign_off(self._name)
        self._broker.close()

    def _sweep_if_needed(self, schedule: Schedule) -> None:
        """Every line needs a look after a deploy that changed the rules, or a clock step."""
        steps = schedule.server.clock.steps_back
        if self._swept_at_step.get(schedule) == steps:
            return
        if schedule in self._swept_at_step or schedule.rules_changed(self._fingerprint()):
            for line_ids in schedule.line_ids():
                schedule.wake(line_ids)
        is_first = schedule not in self._swept_at_step
        self._swept_at_step[schedule] = steps
        for node in schedule.server.nodes() if is_first and self._has_rules() else ():
            parks = self._runtime.settings.backlog == "redis"
            if risk := health.eviction_risk(health.info(node), parks=parks):
                logger.warning("Throttle: check Redis at %s: %s", node.address, risk)

    def _has_rules(self) -> bool:
        return any(map(rules_of, self._app.tasks.values()))

    def _fingerprint(self) -> str:
        declared = [
            (name, budget.name, repr(budget.declared.limits), budget.shared, budget.shadow)
            for name, task in sorted(self._app.tasks.items())
            if (rules := rules_of(task))
            for budget in rules.budgets.values()
        ]
        return hashlib.sha256(repr((declared, self._runtime.settings.share)).encode()).hexdigest()

    def _release_due(self, schedule: Schedule) -> bool:
        """Whether more is due at once."""
        assert self._runtime.store is not None
        lease = schedule.lease(_LINES_PER_LEASE, _LEASE_US, self._name)
        more = len(lease.line_ids) == _LINES_PER_LEASE
        for line_id in lease.line_ids:
            line = Line(self._runtime.store, line_id, schedule.server)
            checkout = line.checkout(
                self._batch_sizes.get(line_id, 4), _LEASE_US, lease.last_death_us
            )
            if checkout is None:  # another releaser has it
                schedule.postpone(line_id, line.server.clock.now_us() + 20_000)
            else:
                more = self._look(schedule, lease, line, checkout) or more
        return more

    def _look(self, schedule: Schedule, lease: Lease, line: Line, checkout: Checkout) -> bool:
        clock = line.server.clock
        # Nobody tells us when `overrides` change, so lines are also looked at for no reason.
        spare_s = max(1.0, lease.lines_in_all / _SPARE_LOOKS_PER_S) - _POLL_S
        choice = Choice(self._app, line, checkout, spare_s)
        released: list[tuple[Candidate, Ticket]] = []
        try:
            messages = line.fetch([candidate.entry for candidate, _ in choice.chosen])
            for (candidate, ticket), message in zip(choice.chosen, messages, strict=True):
                if message:
                    self._broker.publish(Envelope.from_bytes(message), line.queue, ticket)
                released.append((candidate, ticket))
        except Unreachable:
            raise
        except Exception as error:
            log_rarely(
                logging.WARNING,
                "release",
                "The broker refused a parked task; it stays parked: %r",
                error,
            )
            choice.next_look_s = 1.0
        self._batch_sizes.put(line.id, min(_MOST_PER_LOOK, 2 * len(released) + 4))

        wanted_us = clock.now_us() + int(max(choice.next_look_s * 1e6, checkout.hold_off_us))
        # An unknown task's line keeps its old due time, from which the back-off is reckoned.
        stored_us = (checkout.due_us or clock.now_us()) if choice.is_foreign else wanted_us
        length, look_us = line.commit(
            stored_us, choice.order, [(c.entry, t.due) for c, t in released]
        )
        if look_us and (
            choice.is_foreign or checkout.hold_off_us or len(released) < len(choice.chosen)
        ):
            look_us = wanted_us
        if not length and choice.order and released:
            choice.withdraw(released[0][0].description["task"])
        schedule.finish(line, lease, look_us, length, [c.description["id"] for c, _ in released])
        return 0 < look_us <= clock.now_us()

    def _settle(self) -> None:
        assert self._runtime.store is not None
        acked, by_line = self._acked, defaultdict(list)
        while acked and acked[0][0] < time.monotonic():
            _, line_id, source = acked.popleft()
            by_line[line_id].append(source)
        commands = defaultdict(list)
        for line_id, sources in by_line.items():
            line = Line(self._runtime.store, line_id)
            for start in range(0, len(sources), 500):
                commands[line.server].append(line.settle_command(sources[start : start + 500]))
        for server, batch in commands.items():
            server.run_many(batch)

    def _revoke(self, regions: list[Schedule]) -> None:
        assert self._runtime.store is not None
        while self._revoked:
            task_ids = [self._revoked[i] for i in range(min(len(self._revoked), 500))]
            for schedule in regions:
                for entry, line_id in schedule.find(task_ids):
                    Line(self._runtime.store, line_id, schedule.server).revoke(entry)
                    schedule.wake([line_id])
            for _ in task_ids:
                self._revoked.popleft()
