"""Interleaved timing, and tables."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

Name = TypeVar("Name")


def interleaved(trials: Mapping[Name, Callable[[], float]], rounds: int) -> dict[Name, float]:
    """The median of each trial. They take turns, so that noise falls on all alike."""
    results: dict[Name, list[float]] = {name: [] for name in trials}
    for turn in range(rounds):
        for name in list(trials)[:: -1 if turn % 2 else 1]:
            results[name].append(trials[name]())
    return {name: statistics.median(values) for name, values in results.items()}


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for row in cells:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)
