"""What each parser must do with any text. `python -m tests.support.parsers` fuzzes them."""

import json
import math
import sys
from contextlib import suppress


def limits_as_text(text):
    from celery_throttle import Limits
    from celery_throttle._values import limits, parsing

    for keywords in ({"rate": text}, {"per_second": text}, {"per_hour": 5, "burst": text}):
        try:
            parsed = Limits(**keywords)
        except ValueError as error:
            assert len(str(error)) < 2500
        else:
            assert limits.from_text(limits.to_text(parsed)) == parsed
            assert limits.merged(parsed, {"per_day": 1}).per_day == 1
    with suppress(ValueError):
        assert 0 <= parsing.seconds("--ttl", text) < math.inf


def message_header(text):
    from celery_throttle._store.lines import line_named
    from celery_throttle._tasks.header import Header

    for form in (text, *(json.dumps({name: text}) for name in ("line", "route", "properties"))):
        if header := Header.from_text(form):
            assert Header.from_text(header.text()) == header
            if header.line:
                assert line_named(header.line).id == header.line


def url(text):
    from celery_throttle._store import urls

    if "provider" in text:  # which names code to import
        return
    for form in (text, f"redis://:Secret1@h/{text}", f"sentinel://{text}", f"rediss://h?{text}"):
        try:
            urls.from_url(urls.without_foreign_options(form), {}, 1)  # it does not connect
        except ValueError as error:
            assert "Secret1" in text or "Secret1" not in str(error)


PARSERS = {parser.__name__: parser for parser in (limits_as_text, message_header, url)}

if __name__ == "__main__":  # NAME, then libFuzzer's options
    import atheris

    parser = PARSERS[sys.argv.pop(1)]  # give it a folder of samples: JSON hides its branches
    with atheris.instrument_imports(include=["celery_throttle", "urllib"]):
        parser("")
    atheris.Setup(sys.argv, lambda data: parser(data.decode(errors="surrogateescape")))
    atheris.Fuzz()
