"""Seeded properties of our parsers. Replies have theirs in test_replies.py."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from celery_throttle import Limits, Throttle

from .support.parsers import PARSERS

LIMIT_WORDS = "1 0 10 1,000 .5 1e9 - / per s ms minute d ; and req nan"
OTHER_WORDS = '{ } [ ] " : , null line \\ud800 é redis:// @ ? & = # % db port ssl_cert_reqs'
WORDS = f"{LIMIT_WORDS} {OTHER_WORDS}".split()
texts = st.lists(st.sampled_from([*WORDS, " "]), max_size=10).map("".join) | st.text(max_size=20)


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=300)
@given(text=texts)
@example(text='["q",[["api","a"]]]')
@example(text="333/3663333333333s")
@example(text="1/1125ms")
@example(text='["q",[["",{}]]]')
def test_any_text_is_read_or_refused(name, text):
    PARSERS[name](text)


@pytest.mark.parametrize("keyword", ["rate", "per_second", "burst", "weight"])
def test_a_long_text_is_refused_before_any_pattern_sees_it(keyword):
    with pytest.raises(ValueError, match="longer than 200 characters") as refusal:
        Limits(**{"per_hour": 1, keyword: "1" + " " * 200_000 + "x"})
    assert len(str(refusal.value)) < 200


def test_a_long_url_is_refused():
    with pytest.raises(ValueError, match="longer than 20,000 characters"):
        Throttle("api", per_hour=1, url="redis://h?" + "a=&" * 100_000).acquire("a")


@pytest.mark.parametrize("weight", [0, -1, "heavy", float("inf")])
def test_a_weight_is_a_positive_number(weight):
    with pytest.raises(ValueError, match="weight"):
        Limits(weight=weight)
