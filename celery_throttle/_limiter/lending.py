"""A running body lends its concurrency slots to what it calls, one borrower at a time.

If its calls took slots of their own, they would wait for their caller. If they all shared
its slot, they would exceed the limit.
"""

from __future__ import annotations

import itertools
import threading
from typing import Protocol

from .._store.process import reset_on_fork
from .budget import Claim

BucketId = tuple[str, str | None]
_next_number = itertools.count().__next__


def bucket_id(claim: Claim) -> BucketId:
    return claim.budget.name, None if claim.budget.shared else claim.tenant


class Borrower(Protocol):
    thread_id: int
    sender: object | None  # for an outbound call, the thread or coroutine that makes it

    def lose(self, slot: HeldSlot) -> None:
        """Called when the slot's holder ends before the borrower does."""


class HeldSlot:
    """A bucket's slot, as the body that holds it lends it."""

    def __init__(self, bucket: BucketId, *, outlasts_body: bool = False) -> None:
        """`outlasts_body`: a worker keeps the slot while Celery runs the task's handlers."""
        self.bucket, self.thread_id = bucket, threading.get_ident()
        self.number = _next_number()  # of nested holders, the innermost has the highest
        self.ended = self.wanted_by_thread = False
        self._outlasts_body = outlasts_body
        self._lock = threading.Lock()
        self._borrowers: list[Borrower] = []
        self._waiting: dict[Borrower, None] = {}
        self._to_any_call = False
        self._strangers: list[threading.Thread] | None = None

    def is_held_for(self, thread_id: int) -> bool:
        return not self.ended or (self._outlasts_body and thread_id == self.thread_id)

    def lend(self, borrower: Borrower) -> bool:
        """Lends the slot if it is idle, or else notes that the borrower waits."""
        with self._lock:
            if not self.is_held_for(borrower.thread_id):
                return False
            # Who makes a call while reading a streamed reply cannot wait for that reply's end.
            senders = [other.sender for other in self._borrowers]
            if senders and (borrower.sender is None or senders != [borrower.sender]):
                self._waiting[borrower] = None
                return False
            self._waiting.pop(borrower, None)
            self._borrowers.append(borrower)
            return True

    def take_back(self, borrower: Borrower) -> None:
        """Ends the loan or the wait, whichever the borrower has."""
        with self._lock:
            self._waiting.pop(borrower, None)
            if borrower in self._borrowers:
                self._borrowers.remove(borrower)

    def waiting_before(self, borrower: Borrower, most: int) -> int:
        with self._lock:
            first = list(itertools.islice(self._waiting, most))
        return first.index(borrower) if borrower in first else most

    def offer_to_threads(self, *, to_any_call: bool) -> None:
        """Lets threads find the slot, although they do not inherit their starter's context.

        Python does not record who started a thread. An outbound call may borrow from any
        task, since the calls in flight still keep to the limit. Other work may borrow only
        from the main thread, and then only if it cannot be some other job of this process.
        """
        self._to_any_call = to_any_call
        if self.thread_id == threading.main_thread().ident:
            # A pool process runs one task at a time, so all its threads work for that task.
            self._strangers = [] if self._outlasts_body else threading.enumerate()
        _offered.slots[self] = None

    def is_offered_to(self, thread: threading.Thread, *, is_call: bool) -> bool:
        if thread is threading.main_thread() or thread.ident == self.thread_id:
            return False
        if is_call and self._to_any_call:
            return True
        return self._strangers is not None and thread not in self._strangers

    def end(self) -> None:
        """Stops the lending. Call it before the slot is freed."""
        _offered.slots.pop(self, None)
        with self._lock:
            self.ended = True
            borrowers, self._borrowers = self._borrowers, []
        for borrower in borrowers:
            borrower.lose(self)


class _Offered:
    """The slots of this process that threads may find."""

    def __init__(self) -> None:
        reset_on_fork(self)

    def after_fork(self) -> None:
        self.slots: dict[HeldSlot, None] = {}  # each use is one atomic step, so it has no lock


_offered = _Offered()


def offered_to_this_thread(bucket: BucketId, *, is_call: bool) -> list[HeldSlot]:
    slots = [
        slot
        for slot in _offered.slots.copy()
        if slot.bucket == bucket and slot.is_offered_to(threading.current_thread(), is_call=is_call)
    ]
    for slot in slots:
        slot.wanted_by_thread = True
    return slots
