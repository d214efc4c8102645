"""Two threads in every worker that keep the backlog moving. There is no leader.

One renews the worker's leases and polls for tasks that are due. The other does what may be slow,
such as calling the user's `overrides`.
"""

from __future__ import annotations

import hashlib
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

from ..._limiter import catalogue
from ..._limiter.budget import Claim, OverridesFailed
from ..._limiter.judge import next_shard
from ..._store import health
from ..._store.backlog import Backlog, Description
from ..._store.directory import Directory
from ..._store.lines import line_named
from ..._store.node import Unreachable
from ..._store.old_backlog import OldBacklog
from ..._store.process import log_rarely, logger
from ..._store.scripts import command
from ..._values.tenants import from_key_part, key_part
from .. import config, internals
from ..decorator import rules_of
from ..moves import Moves
from . import forecast, upgrade
from .leases import NO_PROSPECT, Leases, Prospect

POLL_S = 0.1
_IDLE_POLL_S = _CHORES_S = 0.2
_RENEW_S = 1.0


class Worker(Protocol):
    def queues(self) -> list[str]: ...
    def processes(self) -> int: ...
    def take_starts(self) -> dict[str, int]: ...
    def polled(self, leases: Leases, prospects: dict[str, Prospect], asked_at: float) -> None: ...


@contextmanager
def _trying_again_later() -> Iterator[None]:
    try:
        yield
    except Unreachable:
        pass  # logged where the outage began
    except Exception as error:
        message = "Could not look after parked tasks; will try again: %r"
        log_rarely(logging.ERROR, "upkeep", message, error)


class Upkeep:
    def __init__(
        self, app: Any, regions: list[Leases], moves: Moves, worker: Worker, *, is_amqp: bool
    ) -> None:
        self._app, self._regions, self._moves, self._worker = app, regions, moves, worker
        self._runtime, self._is_amqp = config.runtime_of(app), is_amqp
        self._threads: list[threading.Thread] = []
        self._stopping = threading.Event()
        self._has_parked: set[Leases] = set()
        self._renewed_at: dict[Leases, float] = {}
        self._revoked: deque[str] = deque(maxlen=100_000)
        self._swept_at_step: dict[Backlog, int] = {}
        self._upgrade_at = 0.0

    def start(self) -> None:
        if self._regions and not self._threads:
            for name, work in (("leases", self._renew_and_poll), ("chores", self._do_chores)):
                run = partial(self._repeat, work)
                self._threads.append(threading.Thread(None, run, f"throttle-{name}", daemon=True))
                self._threads[-1].start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(2)
        with _trying_again_later():
            self._revoke()

    def revoke_later(self, task_ids: Iterable[str]) -> None:
        """Workers forget a revoke after some hours, or a restart; a parked task may not."""
        self._revoked.extend(map(str, task_ids))

    def _repeat(self, work: Callable[[], float]) -> None:
        while not self._stopping.wait(work()):
            pass

    def _renew_and_poll(self) -> float:
        queues = self._worker.queues()
        for leases in self._regions:
            with _trying_again_later():
                if time.monotonic() > self._renewed_at.get(leases, 0) + _RENEW_S:
                    about = {"queues": queues, "processes": self._worker.processes()}
                    leases.renew(about, self._worker.take_starts())
                    self._renewed_at[leases] = time.monotonic()
                self._poll(leases, queues)
        return POLL_S if self._has_parked else _IDLE_POLL_S

    def _poll(self, leases: Leases, queues: list[str]) -> None:
        asked_at = time.monotonic()
        replies = leases.backlog.run(("poll", [key_part(queue) for queue in queues]))[0]
        if replies or leases in self._has_parked:
            (self._has_parked.add if replies else self._has_parked.discard)(leases)
            prospects = dict.fromkeys(queues, NO_PROSPECT)
            prospects.update(zip(queues, map(Prospect.read, replies), strict=False))
            self._worker.polled(leases, prospects, asked_at)

    def _do_chores(self) -> float:
        may_upgrade, is_upgrading = time.monotonic() >= self._upgrade_at, False
        for leases in self._regions:
            with _trying_again_later():
                self._sweep_if_needed(leases.backlog)
                if may_upgrade:
                    repark = partial(upgrade.repark, self._app, leases.backlog, self._is_amqp)
                    is_upgrading |= OldBacklog(leases.backlog).move_some(
                        repark, self._worker.queues()
                    )
                if leases in self._has_parked:
                    self._look(leases.backlog)
        if may_upgrade and not is_upgrading:
            self._upgrade_at = time.monotonic() + 1
        with _trying_again_later():
            self._moves.drop_old_markers()
            if not is_upgrading:  # or it might miss a task that has not been moved yet
                self._revoke()
        internals.close_old_database_connections()
        return 0 if is_upgrading else _CHORES_S

    def _look(self, backlog: Backlog) -> None:
        """Wakes a line if its first task could start sooner than its countdown says."""
        if not (found := backlog.run(("look",))[0]):
            return
        first: Description = json.loads(found[0])
        task, line = self._app.tasks.get(from_key_part(first["name"])), line_named(first["line"])
        if task is None:
            return
        rules = rules_of(task)
        if rules and rules.enforced == {name for name, _ in line.throttles}:
            pairs = zip(line.throttles, first["costs"], strict=True)
            claims = [Claim(rules.budgets[name], tenant, cost) for (name, tenant), cost in pairs]
            try:
                answer = forecast.look(line.id, claims, next_shard())
            except OverridesFailed as error:
                log_rarely(logging.ERROR, "overrides", "Tasks wait, because the %s", error)
                return
            except ValueError:
                pass  # the gate will say why
            else:
                is_guess = answer.degraded or answer.limited_by == "concurrency"
                if is_guess or answer.wait_s > found[1] / 1e6 - 0.25:
                    return
        backlog.wake([line])

    def _sweep_if_needed(self, backlog: Backlog) -> None:
        """Every line is woken after a deploy that changed the rules, or a step of the clock."""
        steps = backlog.server.clock.steps_back
        if self._swept_at_step.get(backlog) == steps:
            return
        is_first = backlog not in self._swept_at_step
        if not is_first or self._rules_have_changed(backlog):
            for lines in Directory(backlog).lines():
                backlog.wake(lines)
        self._swept_at_step[backlog] = steps
        all_rules = list(filter(None, map(rules_of, list(self._app.tasks.values()))))
        for budget in {budget for rules in all_rules for budget in rules.budgets.values()}:
            catalogue.add(budget)
        if is_first and all_rules:
            parks = self._runtime.settings.backlog == "redis"
            for node in backlog.server.nodes():
                if risk := health.eviction_risk(health.info(node), parks=parks):
                    logger.warning("Throttle: check Redis at %s: %s", node.address, risk)

    def _rules_have_changed(self, backlog: Backlog) -> bool:
        """Whether the last worker to start had other throttles or settings."""
        declared = [
            (name, budget.name, repr(budget.declared.limits), budget.shared, budget.shadow)
            for name, task in sorted(self._app.tasks.items())
            if (rules := rules_of(task))
            for budget in rules.budgets.values()
        ]
        ours = hashlib.sha256(repr((declared, self._runtime.settings.share)).encode()).hexdigest()
        swap = command("SET", backlog.root + "rules", ours, "EX", 30 * 86400, "GET")
        return bool(backlog.server.run(swap) != ours.encode())

    def _revoke(self) -> None:
        while self._revoked:
            task_ids = [self._revoked[i] for i in range(min(len(self._revoked), 200))]
            for leases in self._regions:
                leases.backlog.run(*(("revoke", key_part(task_id)) for task_id in task_ids))
            for _ in task_ids:
                self._revoked.popleft()
