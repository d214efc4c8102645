"""Every use of Celery's and kombu's private parts. Check this file first when they change."""

from __future__ import annotations

import functools
import inspect
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from celery import _state, states
from celery.app import base, trace
from celery.app.task import Context
from celery.local import PromiseProxy, Proxy
from celery.worker import state as worker_state
from celery.worker.control import Panel

# Apps and tasks


def app_of_this_thread() -> Any:
    return _state._tls.current_app


def only_app() -> Any:
    if _state.default_app or not _state._apps:
        return _state.default_app
    apps = [app for app in _state._apps if app.set_as_current]
    return apps[0] if len(apps) == 1 else None


def registered_tasks() -> Iterator[Any]:
    """The running task first. It finalizes no app."""
    if (task := _state.get_current_task()) is not None:
        yield task
    for app in [app_of_this_thread(), *_state._get_active_apps()]:
        if app is not None:
            yield from list(app._tasks.values())


def is_proxy(thing: object) -> bool:
    return issubclass(type(thing), Proxy)


def when_built(proxy: Any, callback: Callable[[Any], None]) -> None:
    """Calls back with each task that `proxy` stands for. Forcing it would load the app's
    settings while modules are still being imported."""
    if issubclass(type(proxy), PromiseProxy):
        proxy.__then__(lambda: callback(proxy._get_current_object()))
        return

    def with_app(sender: Any, **_: object) -> None:  # @shared_task: one task in every app
        before, _state._tls.current_app = _state._tls.current_app, sender
        try:
            callback(proxy._get_current_object())
        finally:
            _state._tls.current_app = before

    _state.connect_on_app_finalize(lambda app: app.on_after_finalize.connect(with_app, weak=False))
    for app in list(_state._get_active_apps()):
        if app.finalized:
            with_app(app)


def body_attribute(task: Any) -> str:
    """Where the body is. With `autoretry_for` it is inside the retrying wrapper."""
    return "_orig_run" if hasattr(task, "_orig_run") else "run"


def with_pydantic_models(task: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, given models where the task's body would be."""

    def converts(wrapper: Any) -> bool:
        code = getattr(wrapper, "__code__", None)
        return code is not None and code.co_filename == base.__file__

    body = getattr(task, body_attribute(task))
    if not converts(inspect.unwrap(body, stop=converts)):
        return function

    @functools.wraps(body)
    def probe(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    probe.__signature__ = inspect.signature(body)  # type: ignore[attr-defined]
    wrapped: Callable[..., Any] = base.pydantic_wrapper(task.app, probe, task.name, False)
    return wrapped


def report_failure(task: Any, error: Exception, request: dict[str, Any], payload: Any) -> Any:
    """Fails a task as Celery's tracer would, without its body, so that nothing retries it.
    Call it while handling `error`. Returns what the pool expects."""
    args, kwargs, embed = payload
    context = Context({**request, **(embed or {})}, args=args, kwargs=kwargs, called_directly=False)
    started = time.monotonic()
    _state._task_stack.push(task)
    task.request_stack.push(context)
    try:
        info = trace.TraceInfo(states.FAILURE, error).handle_error_state(task, context)
        task.after_return(states.FAILURE, error, context.id, args, kwargs, None)
    finally:
        task.request_stack.pop()
        _state._task_stack.pop()
    return 1, info, time.monotonic() - started


def close_old_database_connections() -> None:
    """Celery does this for Django only around a task, but `overrides` also runs elsewhere."""
    if database := sys.modules.get("django.db"):
        with suppress(Exception):  # Django may not be set up
            database.close_old_connections()


# The worker


class _Standin:
    """`target`, with some attributes replaced."""

    def __init__(self, target: Any, **replaced: Any) -> None:
        self.__dict__.update(replaced, _target=target)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)


def intercept_pool(consumer: Any, apply_async: Callable[..., Any]) -> Any:
    """The consumer for a task's strategy to see, with our `apply_async` in its pool."""
    return _Standin(consumer, pool=_Standin(consumer.pool, apply_async=apply_async))


def request_of(pool_options: dict[str, Any]) -> Any:
    return getattr(pool_options.get("accept_callback"), "__self__", None)


def forget_request(request: Any) -> None:
    worker_state.task_ready(request)


def is_revoked(task_id: str) -> bool:
    return task_id in worker_state.revoked


def revoke(task_id: str) -> None:
    worker_state.revoked.add(task_id)


def on_revoke(callback: Callable[[Iterable[str]], None]) -> None:
    """Calls back with the ids in each `revoke` that this worker hears."""

    def listen(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def listening(state: Any, *args: Any, **kwargs: Any) -> Any:
            ids = kwargs.get("task_id") or []
            callback([ids] if isinstance(ids, str) else ids)
            return command(state, *args, **kwargs)

        return listening

    for name in ("revoke", "terminate"):
        Panel.data[name] = listen(Panel.data[name])


def source_queue(consumer: Any, message: Any) -> Any:
    """The kombu `Queue` that delivered `message`, or None if we cannot tell."""
    tasks, route = consumer.task_consumer, message.delivery_info
    queues = {queue.name: queue for queue in tasks.queues} if tasks else {}
    if tasks and "consumer_tag" in route:
        names = [name for name, tag in tasks._active_tags.items() if tag == route["consumer_tag"]]
    elif not route.get("exchange"):
        names = [route.get("routing_key")]
    else:  # Redis and other virtual transports do not say: redo their routing
        channel, exchange = message.channel, route["exchange"]
        table = [
            channel.typeof(exchange).prepare_bind(queue.name, exchange, binding.routing_key, None)
            for queue in queues.values()
            for binding in [queue, *queue.bindings]
            if binding.exchange and binding.exchange.name == exchange
        ]
        names = sorted(channel.typeof(exchange).lookup(table, exchange, route["routing_key"], None))
    return next((queues[name] for name in names if name in queues), None)
