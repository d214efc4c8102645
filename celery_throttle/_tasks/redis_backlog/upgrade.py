"""Parks anew the tasks that format version 1 parked."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from celery.utils.time import maybe_iso8601, maybe_make_aware

from ..._store.backlog import Backlog, Description, Parking
from ..._store.lines import Line
from ..._store.plans import to_json
from ..._values.tenants import from_key_part
from ..decorator import rules_of
from ..envelope import Envelope, priority_rank
from .parking import new_entry


def repark(
    app: Any,
    backlog: Backlog,
    is_amqp: bool,
    line: Line,
    old_entry: str,
    description: Description,
    message: bytes,
    is_revoked: bool,
) -> None:
    """Calling it twice for one entry parks one task."""
    envelope, task = Envelope.from_bytes(message), app.tasks.get(from_key_part(description["name"]))
    rules, header = task and rules_of(task), description["header"]
    description["header"] = {k: header[k] for k in ("since", "sent_back", "route") if k in header}
    if rules and rules.max_wait_s is not None:
        description["gives_up"] = int(description["arrived"] / 1e3 + rules.max_wait_s * 1e3) + 10
    if expires := envelope.headers.get("expires"):
        with suppress(ValueError, TypeError, AttributeError, OverflowError):  # Celery reports it
            moment = maybe_make_aware(maybe_iso8601(expires), app.timezone)
            description["expires"] = int(moment.timestamp() * 1e3)

    shared = [name for name, budget in rules.budgets.items() if budget.shared] if rules else []
    entry = new_entry(line, description["arrived"], old_entry[13:])
    parking: Parking = {
        "entry": entry,
        "description": to_json(description),
        "line": line.about([name for name, _ in line.throttles if name in shared]),
        "rank": priority_rank(envelope.properties, highest_first=is_amqp),
        "marker": f"{backlog.root}:claim:{entry}",
        "marker_s": 86400,
    }
    revoke = [("revoke", description["id"])] if is_revoked or header.get("revoked") else []
    backlog.run(("park", parking), *revoke, message=message)
