"""`celery -A proj throttle ...`"""

from __future__ import annotations

import json
import logging
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from .._limiter import control
from .._limiter.budget import Budget, OverridesFailed
from .._limiter.status import count_drops
from .._store.process import logger
from .._values import parsing
from .._values.decision import Status
from .._values.limits import LIMIT_KEYWORDS, from_keywords, lifted, merged
from .._values.tenants import printable
from . import display, doctor, queues, survey, web_command

_LISTED = 10
_UNKNOWN_LIMITS = "the throttle has `overrides`, in a module that this app does not import"


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        logger.addHandler(logging.NullHandler())  # an outage is reported once, below
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            if type(error).__name__ == "NoArgsIsHelpError":
                raise
            raise click.ClickException(error.format_message()) from None
        except BrokenPipeError:
            raise
        except (ValueError, TypeError, OSError, OverridesFailed) as error:
            raise click.ClickException(" ".join(str(error).split())) from None


@click.group(cls=_Group)
def throttle() -> None:
    """See and steer per-tenant rate limits."""


throttle.add_command(web_command.web)


def _app() -> Any:
    app = click.get_current_context().obj.app
    survey.load(app)
    return app


def _budget(name: str) -> Budget:
    app = _app()
    known = survey.budgets(app)
    if name in known:
        return known[name]
    survey.check_redis(app)  # or it may be one that only another process declares
    raise ValueError(f"no throttle is named {printable(name)}; {survey.hint(app, name, known)}")


def _aimed(command: Callable[..., None]) -> Callable[..., None]:
    return click.argument("name")(click.argument("tenant", required=False)(command))


def _target(name: str, tenant: str | None) -> tuple[Budget, control.Target, str]:
    """With words for it."""
    budget = _budget(name)
    if tenant is None:
        return budget, control.ALL, f"all tenants of {printable(name)}"
    if budget.shared and click.get_current_context().info_name != "purge":
        raise ValueError(f"{name!r} is one bucket shared by all tenants: leave the tenant out")
    return budget, tenant, f"tenant {printable(tenant)} of {printable(name)}"


def _has_unknown_limits(budget: Budget, found: Status) -> bool:
    is_asked = found.tenant is not None and found.source == "declared"
    return is_asked and budget.declared.has_overrides_elsewhere


def _seconds(option: str, text: str | None) -> float | None:
    return None if text is None else parsing.seconds(option, text)


_as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def _show(as_json: bool, value: object, text: str) -> None:
    click.echo(json.dumps(display.plain(value), indent=2) if as_json else text)


@throttle.command()
@click.argument("name", required=False)
@click.argument("tenant", required=False)
@_as_json
def status(name: str | None, tenant: str | None, as_json: bool) -> None:
    """Limits in force, use, waiting tasks and pauses."""
    width = shutil.get_terminal_size().columns
    if name is None:
        found = [_summary(budget) for budget in survey.budgets(_app()).values()]
        rows = [["THROTTLE", "WAITING", "PAUSE", "LIMITS"]] + [
            [printable(s["throttle"]), _waiting(s), s["pause_cause"] or "-", _limits(s)]
            for s in found
        ]
        _show(as_json, found, display.table(rows, width, elastic=0))
        return
    budget = _budget(name)
    if tenant is not None or budget.shared:
        one = survey.status(budget, tenant)
        note = f"\n\nThese may not be its limits: {_UNKNOWN_LIMITS}."
        _show(as_json, one, display.one_tenant(one) + note * _has_unknown_limits(budget, one))
        return
    summary, busiest = _summary(budget), survey.busiest(budget, _LISTED)
    text = display.facts(
        ("throttle", printable(name)),
        ("limits", _limits(summary)),
        ("waiting", _waiting(summary)),
        *display.drops(summary["dropped"], summary["replaced"]),
        ("paused", display.pause(survey.status(budget, None))),
    )
    if busiest.statuses:
        text += "\n\n" + display.tenants(busiest.statuses, width, with_throttle=False)
    _show(as_json, {**summary, "busiest": busiest.statuses}, text)


def _summary(budget: Budget) -> dict[str, Any]:
    whole = survey.status(budget, None)
    names = ("throttle", "limits", "source", "paused", "paused_for", "pause_cause")
    drops = count_drops(budget, control.ALL)
    return {
        **{name: getattr(whole, name) for name in names},
        "waiting": survey.waiting(budget),
        "dropped": drops["max_backlog"],
        "replaced": drops["coalesce"],
        "no_worker": bool(survey.queues_without_worker(budget)),
    }


def _waiting(summary: dict[str, Any]) -> str:
    return display.waiting(summary["waiting"], no_worker=summary["no_worker"])


def _limits(summary: dict[str, Any]) -> str:
    return f"{display.limits(summary['limits'])} ({summary['source']})"


@throttle.command()
@click.argument("name", required=False)
@click.option("--interval", type=click.FloatRange(0.1), default=1.0, help="Seconds between looks.")
@click.option("--once", is_flag=True, help="Print one view and exit, as it does in a pipe.")
def top(name: str | None, interval: float, once: bool) -> None:
    """A live view of the busiest tenants."""
    budgets = [_budget(name)] if name else list(survey.budgets(_app()).values())
    if once or not sys.stdout.isatty():
        click.echo(_top_view(budgets))
        return
    click.echo("\x1b[?1049h\x1b[?25l", nl=False)  # the alternate screen, with no cursor
    try:
        with suppress(KeyboardInterrupt):
            while True:
                try:
                    view = _top_view(budgets)
                except ConnectionError as error:
                    view = f"{error}; trying again"
                click.echo("\x1b[H" + view.replace("\n", "\x1b[K\n") + "\x1b[J", nl=False)
                time.sleep(interval)
    finally:
        click.echo("\x1b[?25h\x1b[?1049l", nl=False)


def _top_view(budgets: list[Budget]) -> str:
    width, height = shutil.get_terminal_size()
    most = max(1, height - 4)
    found = [survey.busiest(budget, most) for budget in budgets]
    statuses = sorted((s for each in found for s in each.statuses), key=survey.pressure)
    title = f"{time.strftime('%H:%M:%S')}  busiest tenants"
    if len(budgets) == 1:
        title += f" of {printable(budgets[0].name)}"
    if any(each.is_sample for each in found):
        title += " (partly a sample)"
    rows = display.tenants(statuses[:most], width - 1, with_throttle=len(budgets) > 1)
    return f"{title[: width - 1]}\n\n{rows}"


@throttle.command("queues")
@_as_json
def queues_(as_json: bool) -> None:
    """For each Celery queue: parked tasks, those that lack only a process, and workers."""
    found = queues.figures(_app())
    rows = [["QUEUE", "READY", "WAITING", "OLDEST READY", "WORKERS"]]
    for name, each in found.items():
        oldest = display.span(each.oldest_ready_wait) if each.ready else "-"
        rows.append(
            [printable(name), f"{each.ready:,}", f"{each.waiting:,}", oldest, f"{each.workers:,}"]
        )
    _show(as_json, found, display.table(rows, shutil.get_terminal_size().columns, elastic=1))


@throttle.command()
@click.argument("task_id")
@_as_json
def why(task_id: str, as_json: bool) -> None:
    """What holds a parked task, and when it will start."""
    app = _app()
    place = survey.place_of(app, task_id)
    if place is None:
        raise ValueError(
            f"task {printable(task_id)} is not parked: it is in the broker or a worker, has "
            "finished, or was never sent; `status NAME TENANT` shows its tenant's wait"
        )
    budget = survey.budgets(app).get(place.throttle)
    _show(
        as_json,
        place,
        display.place(place, survey.status(budget, place.tenant) if budget else None),
    )


def _limit_options(command: Callable[..., None]) -> Callable[..., None]:
    for keyword in reversed(LIMIT_KEYWORDS):
        spellings = dict.fromkeys([f"--{keyword.replace('_', '-')}", f"--{keyword}"])
        command = click.option(*spellings, keyword, metavar="VALUE")(command)
    return command


@throttle.command("set")
@_aimed
@_limit_options
@click.option(
    "--ttl", metavar="TIME", help="Go back to the former limits after this long, such as 1h."
)
@click.option("--merge", is_flag=True, help="Keep the limits in force that are not given.")
@click.option("--clear", is_flag=True, help="Remove what `set` has set.")
def set_(
    name: str, tenant: str | None, ttl: str | None, merge: bool, clear: bool, **keywords: Any
) -> None:
    """Replace the limits of a tenant, or of all."""
    budget, target, words = _target(name, tenant)
    given, ttl_s = {k: v for k, v in keywords.items() if v is not None}, _seconds("--ttl", ttl)
    if clear == bool(given):
        raise ValueError("give either limits, such as --per-minute 600, or --clear")
    present = survey.status(budget, tenant)
    before, is_unknown = present.limits, _has_unknown_limits(budget, present)
    if merge and is_unknown:
        raise ValueError(f"cannot merge: {_UNKNOWN_LIMITS}; give all of the tenant's limits")
    limits = merged(before, given) if merge and given else from_keywords(given)
    control.set_limits(budget, target, limits, ttl_s)
    if limits is None:
        click.echo(f"Cleared {words}.")
        return
    length = "" if ttl_s is None else f" for {display.span(ttl_s)}"
    click.echo(f"Set {words} to {display.limits(limits)}{length}.")
    if is_unknown:
        click.echo(f"This may lift other limits: {_UNKNOWN_LIMITS}.")
    elif gone := " ".join(f"{k}={v}" for k, v in lifted(before, limits).items()):
        click.echo(f"This lifts {gone}." + ("" if merge else " To keep such limits, use --merge."))


@throttle.command()
@_aimed
@click.option("--seconds", metavar="TIME", help="Such as 300 or 5m. Default: until `resume`.")
def pause(name: str, tenant: str | None, seconds: str | None) -> None:
    """Start nothing for a tenant, or for all."""
    budget, target, words = _target(name, tenant)
    span_s = _seconds("--seconds", seconds)
    control.pause(budget, target, span_s)
    click.echo(
        f"Paused {words} {'until resumed' if span_s is None else f'for {display.span(span_s)}'}."
    )


@throttle.command()
@_aimed
def resume(name: str, tenant: str | None) -> None:
    """End a tenant's pause, or the whole throttle's."""
    budget, target, words = _target(name, tenant)
    control.resume(budget, target)
    if tenant is not None and survey.status(budget, tenant).paused:
        raise ValueError(
            f"{words} is still paused, with the whole throttle: resume it with no tenant"
        )
    click.echo(f"Resumed {words}.")


@throttle.command()
@_aimed
def reset(name: str, tenant: str | None) -> None:
    """Refill the buckets and quotas of a tenant, or of all."""
    budget, target, words = _target(name, tenant)
    control.reset(budget, target)
    click.echo(f"Refilled {words}.")


@throttle.command()
@_aimed
@click.option("--yes", "-y", "--force", "-f", is_flag=True, help="Do not ask.")
def purge(name: str, tenant: str | None, yes: bool) -> None:
    """Revoke the waiting tasks of a tenant, or of all."""
    budget, target, words = _target(name, tenant)
    if not yes:
        click.confirm(f"Revoke the waiting tasks of {words}? They will never run.", abort=True)
    click.echo(f"Revoked {control.purge(budget, target):,} waiting tasks of {words}.")


@throttle.command("doctor")
def doctor_() -> None:
    """Check the configuration and the servers."""
    findings = list(doctor.examine(_app()))
    for level, text in findings:
        click.echo(f"{level:8} {text}")
    sys.exit(any(level == "error" for level, _ in findings))


@throttle.command()
@click.option("--port", type=click.IntRange(1, 65535), help="Serve them. Default: print them once.")
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--tenants", type=click.IntRange(0), default=0, help="Label this many busy tenants.")
def metrics(port: int | None, host: str, tenants: int) -> None:
    """Prometheus metrics for all workers."""
    try:
        import prometheus_client
    except ImportError:
        raise ValueError("metrics need celery-throttled's `prometheus` extra") from None
    from ..prometheus import ThrottleCollector

    registry = prometheus_client.CollectorRegistry()
    registry.register(ThrottleCollector(_app(), tenants=tenants))
    if port is None:
        click.echo(prometheus_client.generate_latest(registry), nl=False)
        return
    prometheus_client.start_http_server(port, host, registry)
    click.echo(f"Serving http://{host}:{port}/metrics")
    with suppress(KeyboardInterrupt):
        threading.Event().wait()
