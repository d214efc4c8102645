"""How a process follows Redis's clock, with both clocks replaced."""

import random

import pytest

from celery_throttle._store import clock as clock_module
from celery_throttle._store.clock import Clock

pytestmark = pytest.mark.core
SECOND_US = 10**6


class World:
    """Stands in for the `time` module, and for Redis."""

    def __init__(self, monkeypatch, wall_ahead_us=0):
        self.monotonic_us, self.redis_offset_us = 500 * SECOND_US, 1_800_000_000 * SECOND_US
        self.wall_offset_us = self.redis_offset_us + wall_ahead_us
        monkeypatch.setattr(clock_module, "time", self)
        self.clock = Clock()

    def monotonic_ns(self):
        return self.monotonic_us * 1000

    def time_ns(self):
        return (self.monotonic_us + self.wall_offset_us) * 1000

    def ask(self, there_us=100, back_us=100):
        asked_at = self.monotonic_us / 1e6
        redis_now_us = self.monotonic_us + there_us + self.redis_offset_us
        self.monotonic_us += there_us + back_us
        self.clock.hear(redis_now_us, asked_at)

    @property
    def error_us(self):
        return self.clock.now_us() - self.monotonic_us - self.redis_offset_us


@pytest.mark.parametrize("late_us", [40_000, 30 * SECOND_US])
def test_late_replies_do_not_move_a_true_clock(monkeypatch, late_us):
    world = World(monkeypatch)
    for delays in ({"back_us": late_us}, {}, {"there_us": late_us}, {"back_us": late_us}):
        world.ask(**delays)
        assert (world.error_us, world.clock.steps_back) == (0, 0)


@pytest.mark.parametrize("ahead_us", [-3600 * SECOND_US, -300_000, 300_000, 3600 * SECOND_US])
def test_the_first_reply_corrects_a_wrong_wall_clock(monkeypatch, ahead_us):
    world = World(monkeypatch, ahead_us)
    world.ask()
    assert (world.error_us, world.clock.steps_back) == (-100, 0)


@pytest.mark.parametrize(("step_s", "steps_back"), [(-60, 1), (-0.5, 0), (60, 0)])
def test_it_follows_a_step_at_once(monkeypatch, step_s, steps_back):
    world = World(monkeypatch)
    world.ask()
    world.redis_offset_us += int(step_s * SECOND_US)
    for _ in range(2):
        world.ask()
        assert abs(world.error_us) <= 101
        assert world.clock.steps_back == steps_back


@pytest.mark.parametrize("drift_us", [-500, 500])
def test_under_drift_it_is_never_off_by_more_than_the_last_round_trip(monkeypatch, drift_us):
    world, chance = World(monkeypatch), random.Random(1)
    for _ in range(1000):
        world.monotonic_us += SECOND_US
        world.redis_offset_us += drift_us
        there_us, back_us = (int(chance.lognormvariate(6, 3)) for _ in range(2))
        world.ask(there_us, back_us)
        assert -back_us <= world.error_us <= there_us + 1
    assert world.clock.steps_back == 0
