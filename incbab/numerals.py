"""Numbers as people type them."""

import re

from incbab.errors import InputError


def parse_number(text: str) -> float:
    """A decimal, or a fraction such as 2/255."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is neither a number nor a fraction such as 2/255") from None


def parse_numbers(text: str) -> list[float]:
    """Several, between commas or spaces, and perhaps in brackets."""
    words = re.split(r"\s*,\s*|\s+", re.sub(r"\s*/\s*", "/", text).strip("[]() ,"))
    return [parse_number(word.strip("'\"")) for word in words]
