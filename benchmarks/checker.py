"""Judges a log of starts. It shares no code with the limiter."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Verdict(NamedTuple):
    lost: int
    run_twice: int
    over_the_limit: int


def check(starts: Iterable[Mapping[str, Any]], sent: int, rate: float, burst: float) -> Verdict:
    """Tasks are numbered from 0. A start is over the limit if, with the earlier ones that were
    not, it puts more than `burst + rate * t` in some interval of t seconds."""
    runs: Counter[int] = Counter()
    accepted: dict[str, list[float]] = defaultdict(list)
    over = 0
    for start in sorted(starts, key=lambda start: start["at"]):
        runs[start["n"]] += 1
        earlier = accepted[start["tenant"]]
        counted = enumerate(reversed(earlier), 2)
        if any(count > burst + rate * (start["at"] - at) for count, at in counted):
            over += 1
        else:
            earlier.append(start["at"])
    return Verdict(sum(n not in runs for n in range(sent)), runs.total() - len(runs), over)
