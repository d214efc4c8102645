"""A short `make chaos`, and proof that its checker can fail."""

from benchmarks import chaos
from benchmarks.checker import check


def test_the_checker_counts_each_kind_of_fault():
    log = [(0, 0.0), (1, 0.0), (1, 5.0), (3, 5.1), (4, 5.2), (5, 6.1)]
    starts = [{"n": n, "at": at, "tenant": "a"} for n, at in log]
    assert check(starts, sent=7, rate=1, burst=2) == (2, 1, 1)


def test_the_checker_catches_a_broken_limiter(stack):
    outcome = chaos.run("broken", tasks=60, tenants=2, seed=1, faults=["flush scripts"])
    assert outcome.verdict.over_the_limit > 0


def test_nothing_is_lost_or_over_the_limit_under_every_fault(stack):
    outcome = chaos.run("ours", tasks=500, tenants=25, seed=1, faults=chaos.FAULTS)
    assert outcome.is_sound and outcome.parked > 100, outcome
