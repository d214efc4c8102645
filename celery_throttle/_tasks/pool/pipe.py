"""How pool processes and threads get the consumer's attention.

Celery acknowledges a message as soon as the pool accepts it. We put that off until the gate has
let the task in, so that one which is refused is still safe in the broker or its line. Celery has
no channel for that moment, so we add a pipe.
"""

from __future__ import annotations

import os
import shutil
import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from typing import Any

from ..redis_backlog.forecast import Forecast, Report

_NOTICE = struct.Struct("QQ7d")
_NO_REPORT = (0.0,) * 7


class Notice(IntEnum):
    NOTHING = 0  # just go round the event loop
    LINE_WOKEN = 1
    ADMITTED = 2
    SENT_BACK = 3


Handler = Callable[[int, int, Report | None], None]  # the notice, the visit's number, the report


class Pipe:
    """The consumer's end. Make it before the pool forks, so that the pool inherits it."""

    def __init__(self, app: Any, handler: Handler) -> None:
        self.app, self.handler, self.pid = app, handler, os.getpid()
        self.read_fd, self.write_fd = os.pipe()
        self.name = str(self.write_fd)
        self._folder = ""
        if os.name == "posix":
            os.set_blocking(self.read_fd, False)
            os.set_blocking(self.write_fd, False)
        pipes[self.name] = self

    def open_to_spawned_processes(self) -> bool:
        """They inherit nothing, so they need a pipe with a path. False if there can be none."""
        if not self._folder and hasattr(os, "mkfifo"):
            with suppress(OSError):
                folder = tempfile.mkdtemp(prefix="celery-throttle-")
                os.mkfifo(path := os.path.join(folder, "pipe"), 0o600)
                fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
                self.close()
                self.read_fd, self.write_fd = fd, os.dup(fd)
                self.name, self._folder, pipes[path] = path, folder, self
        return bool(self._folder)

    def wake(self) -> None:
        if self.name in pipes:
            _write(self.write_fd, Notice.NOTHING, 0, None)

    def read(self) -> None:
        """Passes on every notice that has come."""
        try:
            data = os.read(self.read_fd, 1000 * _NOTICE.size) if self.name in pipes else b""
        except BlockingIOError:
            return
        for notice, number, *n in _NOTICE.iter_unpack(data):
            if notice:
                report = Report(Forecast(*n[:3]), Forecast(*n[3:6]), n[6]) if n[6] else None
                self.handler(notice, number, report)

    def close(self) -> None:
        if pipes.pop(self.name, None):
            os.close(self.read_fd)
            os.close(self.write_fd)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


pipes: dict[str, Pipe] = {}
_opened: dict[str, int] = {}  # in a spawned process


def notify(name: str, notice: Notice, number: int = 0, report: Report | None = None) -> None:
    if pipe := pipes.get(name):
        if pipe.pid == os.getpid():
            pipe.handler(notice, number, report)
        else:
            _write(pipe.write_fd, notice, number, report)
    elif os.path.isabs(name):
        with suppress(OSError):  # the worker has gone
            if name not in _opened:
                _opened[name] = os.open(name, os.O_WRONLY | os.O_NONBLOCK)
            _write(_opened[name], notice, number, report)


def notify_line_woken() -> None:
    for name in [*pipes, *_opened]:
        notify(name, Notice.LINE_WOKEN)


def _write(fd: int, notice: Notice, number: int, report: Report | None) -> None:
    figures = (*report.own, *report.shared, report.weight) if report else _NO_REPORT
    try:  # noqa: SIM105  (it runs for every task)
        os.write(fd, _NOTICE.pack(notice, number, *figures))
    except OSError:
        pass  # it is full, or the worker has gone
