"""What format version 1 stored must always open. Never regenerate these samples."""

import json
from pathlib import Path

import pytest
from pytest import approx

from celery_throttle import Limits, Throttle
from celery_throttle._store.scripts import command

from .support.fleet import assert_each_ran_once

pytestmark = pytest.mark.core


def test_a_bucket_with_a_quota_an_override_and_a_pause(clock):
    throttle = Throttle("api", per_second=1)
    state = "1800000000000000 2.5 10 d7 p1800000030000000 cmanual "
    state += 'o{"per_hour":1,"burst":10,"per_day":9}'
    throttle._budget().store.servers[0].run(command("SET", "throttle:1:{a%3Ab}:api", state))
    status = throttle.status("a:b")
    assert (status.limits, status.paused_for) == (Limits(per_hour=1, burst=10, per_day=9), 30)
    assert [usage.used for usage in status.usage] == approx([2.5, 7])


def test_parked_tasks_and_messages_in_flight(fleet, server):
    for words in json.loads((Path(__file__).parent / "format-1.json").read_text()):
        server.client.execute_command(*words)
    workers = fleet(per_second=100).start()
    assert_each_ran_once(workers.wait_for(4), 4)
