"""Parks and leases stand-ins for tasks, to drive the backlog's scripts with no worker."""

import itertools
import json

from celery_throttle._store.lines import Line, line_id
from celery_throttle._store.plans import to_json

PLENTY = (10**6, 0, 0)
_serials = itertools.count()


def park_op(tenant, *, rank=0, shared=(), name="work", throttle="api", key=None, **more):
    line, serial = Line(line_id("celery", [(throttle, tenant)])), next(_serials)
    entry = f"{line.name}.{serial:08}"
    task = {"queue": "celery", "tenant": line.tenant_part, "id": entry, "name": name}
    task.update(line=line.id, arrived=serial * 1000, costs=[1], header={"since": serial + 1})
    if key:
        task["key"] = key
    parking = {"entry": entry, "line": line.about(shared), "rank": rank, "marker": f"m{entry}"}
    return ("park", {**parking, "description": to_json(task), **more})


def fill(backlog, tenants, each, **options):
    backlog.run_in_batches([park_op(str(t), **options) for t in tenants for _ in range(each)])


def start(backlog, *, weights=None, shared=PLENTY, unknown=(), worker="w"):
    """Leases the next task, and reports that the gate let it in. Returns its description."""
    found = backlog.run(("lease", "celery", worker, dict.fromkeys(unknown, True)))[0]
    if not found:
        return None
    entry, task = found[0].decode(), json.loads(found[1])
    weight = (weights or {}).get(task["tenant"], 1)
    report = ("report", task, entry, found[4], PLENTY, found[5], shared, weight, False)
    backlog.run(report, ("finish", task, entry, worker, False))
    return {**task, "weight": float(found[8])}


def end(backlog, task, took_ms):
    backlog.run(("charge", "celery", task["tenant"], took_ms - 50, task["weight"], took_ms))
