"""Each tenant's limits come from its plan in a database.

Run it with CELERY_THROTTLE_URL set to a Redis.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from celery_throttle import Limits, Throttle

TIERS = {
    "pro": Limits(per_minute=60, burst=20, per_day=50_000),
    "enterprise": Limits(per_minute=600, burst=100),
}


def exports_throttle(database: Path) -> Throttle:
    def plan_of(tenant: str) -> Limits | None:
        """Asked about once a second for each busy tenant, from any thread. None means free."""
        with closing(sqlite3.connect(database)) as connection:
            row = connection.execute("SELECT tier FROM plans WHERE id = ?", (tenant,)).fetchone()
        return TIERS.get(row[0]) if row else None

    return Throttle("exports", per_minute=6, burst=2, per_day=100, overrides=plan_of)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        with closing(sqlite3.connect(database := Path(folder, "plans.db"))) as connection:
            connection.executescript(
                "CREATE TABLE plans (id TEXT PRIMARY KEY, tier TEXT);"
                "INSERT INTO plans VALUES ('globex', 'pro'), ('initech', 'enterprise');"
            )
        exports = exports_throttle(database)
        for tenant in ("acme", "globex", "initech"):
            allowed = sum(map(bool, exports.acquire_many([tenant] * 50)))
            print(f"{tenant}: {allowed} of 50 at once")


if __name__ == "__main__":
    main()
