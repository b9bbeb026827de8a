"""Numbers as people type them, and bounds as they are printed."""

import re
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from incbab.base.errors import InputError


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


def lower_text(bound: float | Decimal, digits: int = 6) -> str:
    """Rounded down, so that the printed number is a lower bound too."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(bound)):.{digits}g}"


def upper_text(bound: float, digits: int = 6) -> str:
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(bound)):.{digits}g}"
