"""Checks from an asyncio event loop, with no thread.

redis-py opens the connection, with its TLS, login and Sentinel. We then use its socket without
blocking, and all the loop's checks share it.
"""

from __future__ import annotations

import asyncio
import math
import socket
import ssl
import weakref
from collections import deque
from typing import Any

import hiredis
from redis import exceptions

from .node import Node
from .process import reset_on_fork

_NOT_YET = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_CHECKS_BEFORE_CHANNEL = 3  # a loop that lives for one call would only cost a new connection


class Channel:
    """One loop's connection to one server."""

    def __init__(self, node: Node, loop: asyncio.AbstractEventLoop, connection: Any) -> None:
        self.is_open = True
        self._node, self._loop, self._connection = node, loop, connection
        self._socket: socket.socket = connection._sock
        self._timeout_s: float = connection.socket_timeout
        self._reader: Any = hiredis.Reader()
        self._waiting: deque[tuple[asyncio.Future[Any], str]] = deque()
        self._unsent = bytearray()
        self._in_flight = 0
        # Since when Redis has owed a reply. Time in which the loop is blocked must not count.
        self._silent_since = 0.0
        self._is_timed = False
        loop.add_reader(self._socket.fileno(), self._read)
        self._socket.setblocking(False)

    def run(self, key: str, packed: bytes) -> asyncio.Future[Any]:
        """Its result is the reply, or an exception. `Node` knows what to do about those."""
        reply = self._loop.create_future()
        is_idle, has_unsent = not self._waiting, bool(self._unsent)
        self._waiting.append((reply, key))
        self._unsent += packed
        if is_idle:
            self._write()
        elif not has_unsent:  # what comes in this round of the loop goes together
            self._loop.call_soon(self._write)
        if not self._is_timed:
            self._is_timed = True
            self._loop.call_later(self._timeout_s, self._check_time)
        return reply

    def close(self, error: Exception) -> None:
        if self.is_open:
            self.is_open = False
            if not self._loop.is_closed():
                self._loop.remove_reader(self._socket.fileno())
            self._connection.disconnect()
        while self._waiting and not self._loop.is_closed():
            self._answer(error)

    def _write(self) -> None:
        if not self._in_flight:
            self._silent_since = self._loop.time()
        self._in_flight = len(self._waiting)
        try:
            while self._unsent and self.is_open:
                del self._unsent[: self._socket.send(self._unsent)]
        except _NOT_YET:
            self._loop.call_later(0.001, self._write)
        except OSError as error:
            self.close(error)

    def _read(self) -> None:
        try:
            while self.is_open:
                if not (data := self._socket.recv(65536)):
                    raise ConnectionError("closed by the server")
                self._reader.feed(data)
                if not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                    break
            while (reply := self._reader.gets()) is not False:
                self._answer(reply)
                self._in_flight -= 1
            self._silent_since = self._loop.time()
        except _NOT_YET:
            pass
        except (OSError, IndexError, hiredis.ProtocolError) as error:
            self.close(error)

    def _answer(self, reply: Any) -> None:
        future = self._waiting.popleft()[0]
        if not future.done():  # its caller may have been cancelled
            future.set_result(reply)

    def _check_time(self) -> None:
        self._read()  # it may be the loop that was slow
        self._is_timed = bool(self._waiting)
        if self._waiting:
            now, key = self._loop.time(), self._waiting[0][1]
            deadline = (self._silent_since if self._in_flight else now) + self._timeout_s
            if now < deadline:
                self._loop.call_at(deadline, self._check_time)
            else:
                self.close(self._node.failed(exceptions.TimeoutError("no reply in time"), key))


class _Channels:
    """A loop keeps its channels alive, as their reader. They go when it is closed or dropped."""

    def __init__(self) -> None:
        reset_on_fork(self)

    def after_fork(self) -> None:
        self._open = weakref.WeakValueDictionary[tuple[Node, int], Channel]()
        self._checks = weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, float]()

    def get(self, node: Node) -> Channel | None:
        """None until `open` has made one, and during an outage."""
        loop = asyncio.get_running_loop()
        channel = self._open.get((node, id(loop)))
        return channel if channel and channel.is_open and not node.is_out else None

    def open(self, node: Node) -> None:
        """Gives the running loop a channel, if the node has a connection to spare. Call it after
        a check in a thread, which leaves one."""
        loop = asyncio.get_running_loop()
        checks = self._checks[loop] = self._checks.get(loop, 0) + 1
        known = self._open.get((node, id(loop)))
        if checks < _CHECKS_BEFORE_CHANNEL or (known and known.is_open):
            return
        if connection := node.spare_connection():
            try:
                if not isinstance(getattr(connection, "_sock", None), socket.socket):
                    raise NotImplementedError  # it is fakeredis
                self._open[node, id(loop)] = Channel(node, loop, connection)
            except NotImplementedError:  # or this is Windows' own loop
                self._checks[loop] = -math.inf
                connection.disconnect()


channels = _Channels()
