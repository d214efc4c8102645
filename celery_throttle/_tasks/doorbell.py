"""How pool processes and threads get the consumer's attention.

Celery acknowledges a message as soon as the pool accepts it. We put that off until the gate
has let the task in, so that one which is turned away is still safe in the broker. Celery has
no channel for that moment; a pipe that forked processes inherit is one.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable
from contextlib import suppress

WAKE = 0  # just go round the event loop
SLOT_FREED = 1
FIRST_TOKEN = 2

_TOKEN = struct.Struct("Q")


class Doorbell:
    def __init__(self, answer: Callable[[int], None]) -> None:
        global _installed
        self.answer, self.pid = answer, os.getpid()
        self.read_fd, self.write_fd = os.pipe()
        if os.name == "posix":
            os.set_blocking(self.read_fd, False)
            os.set_blocking(self.write_fd, False)
        _installed = self

    def write(self, token: int) -> None:
        with suppress(OSError):  # it is full, or the worker has gone
            os.write(self.write_fd, _TOKEN.pack(token))

    def drain(self) -> None:
        try:
            rung = os.read(self.read_fd, 65536)
        except BlockingIOError:
            return
        for (token,) in _TOKEN.iter_unpack(rung):
            if token != WAKE:
                self.answer(token)


_installed: Doorbell | None = None


def ring(token: int) -> None:
    if _installed is None:  # a spawned process: the consumer knows not to expect us
        return
    if _installed.pid == os.getpid():
        _installed.answer(token)
    else:
        _installed.write(token)
