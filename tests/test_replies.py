"""What `observe` makes of an API's reply."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from celery_throttle import Throttle
from celery_throttle._values.replies import pause_for

pytestmark = pytest.mark.core
REPLIES = json.loads((Path(__file__).parent / "api-replies.json").read_text())
NOW = REPLIES["now_epoch"]


@pytest.mark.parametrize("case", REPLIES["cases"], ids=lambda case: case["form"])
def test_each_form_in_any_letter_case_and_container(case):
    expected = None if case["wait"] == "backoff" else approx(case["wait"])
    headers = case["headers"]
    for spelling in (
        headers,
        {name.upper(): f" {value} " for name, value in headers.items()},
        [(name.lower().encode(), value.encode()) for name, value in headers.items()] * 2,
    ):
        assert pause_for(case["status"], spelling, NOW) == expected


@pytest.mark.parametrize(
    ("headers", "wait"),
    [
        ({"Retry-After": "3, 7"}, 7),
        ([("Retry-After", "soon"), ("Retry-After", 4)], 4),
        ({"Retry-After": "Fri, 15 Jan 2027 08:00:09 GMT, Fri, 15 Jan 2027 08:00:05 GMT"}, 9),
        ({"Retry-After": "Friday, 15-Jan-27 08:00:09 GMT"}, 9),
        ({"Retry-After": "2027-01-15T09:00:09.5+01:00"}, 9.5),
        ({"Retry-After": "1800000009000"}, 9),
        ({"Retry-After": "1h2m3.5s"}, 3723.5),
        ({"retry-after-ms": "250", "Retry-After": "1"}, 0.25),
        ({"RateLimit": "limit=10, remaining=0, reset=6"}, 6),
        ({"RateLimit": '"a";r=0;t=3, "b";r=0;t=8, "c";r=1;t=99'}, 8),
        ({"X-Rate-Limit-Remaining": "0", "X-Rate-Limit-Reset": "1800000005"}, 5),
        ({"Retry-After": "-5"}, None),
        (None, None),
    ],
)
def test_their_whole_kind(headers, wait):
    assert pause_for(429, headers, NOW) == wait


NAMES = sorted({name for case in REPLIES["cases"] for name in case["headers"]})
junk = st.text() | st.binary() | st.none() | st.floats() | st.text('019.,;=:-"( )ermstTZ+%@')


@settings(max_examples=500)
@given(st.sampled_from([200, 429]), st.lists(st.tuples(st.sampled_from(NAMES), junk)))
def test_junk_never_raises(status, headers):
    assert 0 <= (pause_for(status, headers, NOW) or 0) <= 86400


def test_a_pause_reaches_other_processes_and_ends_in_no_burst(clock):
    throttle, elsewhere = (Throttle("t", per_second=10, burst=50) for _ in range(2))
    assert throttle.observe("a", 429, {"Retry-After": "12"}) == 12
    assert throttle.observe("a", 429, {"Retry-After": "1"}) == 12
    assert (elsewhere.acquire("a").retry_after, elsewhere.status("a").pause_cause) == (12, "api")
    assert elsewhere.acquire("b")
    clock.advance(12)
    assert sum(map(bool, elsewhere.acquire_many(["a"] * 50))) == 1
    assert elsewhere.acquire("a").retry_after == approx(0.1)


def test_refusals_with_no_hint_back_off_until_a_call_gets_through(clock):
    throttle, pauses = Throttle("t", per_second=10), []
    for status in (429, 429, 429, 200, 429):
        pauses.append(throttle.observe("a", status, {}))
        clock.advance(pauses[-1])
    assert pauses == [1, 2, 4, 0, 1]
