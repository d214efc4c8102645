"""Names and ids on their way to the browser and back. They are untrusted text."""

from __future__ import annotations

import ast
from contextlib import suppress
from urllib.parse import parse_qsl, quote

from .access import Refused


def named(text: str) -> dict[str, str]:
    """`label` is to show. `key` is to send back in a query: it survives where the text itself,
    with a lone surrogate, say, would not."""
    return {"label": label(text), "key": quote(text, safe="", errors="surrogatepass")}


def label(text: str) -> str:
    """An id that could pass for another, or for nothing, is quoted and escaped."""
    is_plain = text.isprintable() and text == text.strip() and text[:1] not in ("", "'", '"')
    return text if is_plain else repr(text)


def from_label(text: str) -> str:
    """The id that was typed or pasted, which may be in the quoted form that a page shows."""
    if text[:1] in ("'", '"'):
        with suppress(SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
            if isinstance(found := ast.literal_eval(text), str):
                return found
    return text


def parse_query(query: str) -> dict[str, str]:
    try:
        return dict(parse_qsl(query, keep_blank_values=True, errors="surrogatepass"))
    except UnicodeDecodeError:
        raise Refused(400, "The address is not valid UTF-8.") from None
