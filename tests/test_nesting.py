"""What a throttled body calls: throttled functions, `hold`, and libraries that wrap errors."""

import asyncio
import builtins
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import pytest
from celery import Celery
from celery.exceptions import Ignore

from celery_throttle import RateLimited, Throttle, throttled
from celery_throttle._limiter import running
from celery_throttle._tasks.decorator import rules_of

from .support.api import Crowd

pytestmark = pytest.mark.core


def in_threads(function, count):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(lambda _: function(), range(count)))


def test_a_slot_of_ones_own_does_not_excuse_the_others(make):
    own, narrow, crowd = make("own", concurrency=3), make("narrow", concurrency=1), Crowd(1)
    together = threading.Barrier(3)
    inner = throttled(own, narrow, max_wait=30)(lambda tenant_id: crowd.visit())
    task = throttled(own)(lambda tenant_id: (together.wait(30), inner(tenant_id)))
    own.reset("a")  # Celery's current app is known only to this thread
    in_threads(lambda: task("a"), 3)
    assert (crowd.peak, crowd.visits) == (1, 3)
    assert (own.status("a").remaining, narrow.status("a").remaining) == (3, 1)


def test_a_refusal_by_the_other_throttle_charges_neither(throttle_clock):
    own, narrow = Throttle("own", per_day=9, concurrency=1), Throttle("narrow", concurrency=1)
    inner = throttled(own, narrow, max_wait=0)(lambda tenant_id: None)

    @throttled(own)
    def task(tenant_id):
        with narrow.hold(), pytest.raises(RateLimited, match="'narrow'"):
            inner(tenant_id)
        assert own.status().usage[0].used == 1
        inner(tenant_id)

    task("a")
    assert own.status("a").usage[0].used == 2


def test_a_calls_b_calls_a(throttle_clock):
    first, second = Throttle("first", concurrency=1), Throttle("second", concurrency=1)

    @throttled(first, max_wait=0)
    def a(tenant_id, depth):
        with first.hold(timeout=0), first.hold(timeout=0):
            return b(tenant_id, depth - 1) if depth else "finished"

    @throttled(second, max_wait=0)
    def b(tenant_id, depth):
        return a(tenant_id, depth)

    assert a("a", 3) == "finished"
    assert (first.status("a").remaining, second.status("a").remaining) == (1, 1)


@pytest.mark.parametrize("limit", [1, 3])
@pytest.mark.parametrize("how", ["hold", "hold with context", "direct call", "aio.hold"])
def test_a_bodys_helpers_share_its_slot_and_take_the_free_ones(make, how, limit):
    throttle, crowd = make(concurrency=limit), Crowd(limit)
    direct_call = throttled(throttle, max_wait=30)(lambda tenant_id: crowd.visit())

    def hold():
        with throttle.hold("a", timeout=30):
            crowd.visit()

    async def hold_async(threads):
        async with throttle.aio.hold(timeout=30):
            await asyncio.get_running_loop().run_in_executor(threads, crowd.visit)

    async def gather():
        with ThreadPoolExecutor(6) as threads:
            await asyncio.gather(*(hold_async(threads) for _ in range(6)))

    @throttled(throttle)
    def task(tenant_id):
        contexts = [copy_context() for _ in range(6)]
        {
            "hold": lambda: in_threads(hold, 6),
            "hold with context": lambda: in_threads(lambda: contexts.pop().run(hold), 6),
            "direct call": lambda: in_threads(lambda: direct_call("a"), 6),
            "aio.hold": lambda: asyncio.run(gather()),
        }[how]()

    task("a")
    assert (crowd.peak, crowd.visits, throttle.status("a").remaining) == (limit, 6, limit)


def test_other_threads_of_the_process_do_not_borrow(throttle_clock):
    throttle = Throttle("t", concurrency=1)
    task = throttled(throttle, max_wait=0)(lambda tenant_id, then: then())

    def intrude():
        return task("a", lambda: None)

    with ThreadPoolExecutor(1) as older:
        older.submit(int).result()
        with pytest.raises(RateLimited):
            task("a", lambda: older.submit(intrude).result())
        throttle.resume("a")
        with pytest.raises(RateLimited):
            older.submit(task, "a", lambda: in_threads(intrude, 1)).result()


def test_a_helper_that_outlives_its_body_keeps_a_slot(throttle_clock):
    throttle, inside, done = Throttle("t", concurrency=1), threading.Event(), threading.Event()

    def helper():
        with throttle.hold("a", timeout=0):
            inside.set(), done.wait(30)

    thread = threading.Thread(target=helper)
    context = throttled(throttle)(
        lambda tenant_id: (thread.start(), inside.wait(30), copy_context())[-1]
    )("a")
    with pytest.raises(RateLimited):
        context.run(throttle.hold, timeout=0).__enter__()
    done.set(), thread.join()
    assert throttle.status("a").remaining == 1


class LibraryError(Exception):
    def __init__(self, *args, original=None):
        super().__init__(*args)
        self.original = original


def caught():
    return RateLimited(7)


def raise_from(cause):
    try:
        raise caught()
    except RateLimited as error:
        raise LibraryError from cause(error)


def throw(error):
    raise error


WRAPPINGS = {
    "from it": lambda: raise_from(lambda error: error),
    "from None": lambda: raise_from(lambda error: None),
    "as an argument": lambda: throw(LibraryError("failed", caught())),
    "as an attribute": lambda: throw(LibraryError(original=caught())),
    "twice": lambda: throw(OSError(LibraryError(original=caught()))),
    "in a group": lambda: throw(
        getattr(builtins, "ExceptionGroup", LibraryError)("some", [KeyError(), caught()])
    ),
}


@pytest.fixture
def run_as_worker(throttle_clock):
    """Runs a body as a worker does. Returns the error, whether it is sent back, and the pause."""

    def run(body):
        throttle = Throttle("t", per_second=9)

        @Celery("proj").task(name="t")
        @throttled(throttle)
        def task(tenant_id):
            body()

        rules = rules_of(task)
        state = running.Running(rules.runtime, rules.claims(["a"], {}, {}), set(rules.uses), True)
        (context := copy_context()).run(running.current.set, state)
        with pytest.raises(Exception) as raised:
            context.run(task, "a")
        return raised.type, state.sent_back, throttle.status("a").paused_for

    return run


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_a_task_is_sent_back_however_the_error_is_wrapped(run_as_worker, wrapping):
    assert run_as_worker(WRAPPINGS[wrapping]) == (Ignore, True, 7)


def test_an_unrelated_error_fails_the_task(run_as_worker):
    looped = LibraryError()
    looped.original = LibraryError(looped)
    try:
        raise caught()
    except RateLimited:
        assert run_as_worker(lambda: throw(looped)) == (LibraryError, False, 0)


def test_a_direct_call_pauses_and_raises_the_librarys_error(throttle_clock):
    throttle = Throttle("t", per_second=9)
    with pytest.raises(LibraryError):
        throttled(throttle)(lambda tenant_id: WRAPPINGS["from it"]())("a")
    assert throttle.status("a").paused_for == 7
