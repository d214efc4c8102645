"""Two tenants flood while two trickle. Shows what the API saw."""

import sys
import time
from collections import Counter
from typing import Any

import requests

from .tasks import API_URL, sync_order

FLOODS, TRICKLES = {"flood": 150, "free": 36}, {"acme": 20, "globex": 20}


def seen_by_api() -> dict[str, Any]:
    with requests.Session() as session:
        session.trust_env = False
        return session.get(API_URL, timeout=10).json()


def main(patience_s: int = 60) -> None:
    earlier = {name: len(tenant["served"]) for name, tenant in seen_by_api().items()}
    totals, sent = FLOODS | TRICKLES, Counter[str]()
    for tick in range(patience_s * 2):
        for name, total in totals.items():
            for _ in range(min(total - sent[name], FLOODS.get(name, 1))):
                sync_order.delay(name, time.time())
                sent[name] += 1
        time.sleep(0.5)
        seen = seen_by_api()
        served = {n: seen[n]["served"][earlier.get(n, 0) :] if n in seen else [] for n in totals}
        if sys.stdout.isatty():
            print(f"\x1b[{len(totals)}A" if tick else "", end="")
            for name, total in totals.items():
                bar = "#" * (40 * len(served[name]) // total)
                print(f"{name:8} [{bar:.<40}] {len(served[name]):3} of {sent[name]:3} sent")
        elif tick % 4 == 0:
            print(
                "  ".join(f"{name} {len(served[name])}/{sent[name]}" for name in totals), flush=True
            )
        if all(len(served[name]) >= total for name, total in totals.items()):
            break
    else:
        sys.exit(f"Not finished after {patience_s} s. Are the workers running?")

    print("\nA call takes 0.2 s, so the four processes can make 20 calls a second in all.")
    print("`flood` is held by the pool, and `free` by its limit of 3 a second.")
    print("The others wait for neither, only for the next free process.\n")
    print("tenant   tasks  per second  worst wait")
    for name, calls in served.items():
        rate = (len(calls) - 1) / (calls[-1][0] - calls[0][0])
        print(f"{name:8} {len(calls):5} {rate:11.1f} {max(wait for _, wait in calls):9.2f} s")
    print(f"429s from the API: {sum(tenant['refused'] for tenant in seen.values())}")


if __name__ == "__main__":
    main()
