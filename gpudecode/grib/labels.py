"""Numbers, durations and times as they appear in names and messages."""

from datetime import datetime, timedelta
from decimal import Context, Decimal

_CONTEXT = Context(prec=28)  # names must not depend on the caller's decimal context
_MAX_PLAIN_DIGITS = 16  # a number with its first digit this far from the point is written with an exponent


def shifted(value: float, exponent: int) -> Decimal:
    """value * 10^exponent, without the error of a binary product."""
    return Decimal(repr(value + 0.0)).scaleb(exponent, _CONTEXT)


def number_label(value: float, exponent: int = 0) -> str:
    """Spell value * 10^exponent exactly, in characters fit for a name: 1.5 is `1p5` and -2 is `m2`."""
    number = shifted(value, exponent).normalize(_CONTEXT)
    text = f"{number:f}" if abs(number.adjusted()) < _MAX_PLAIN_DIGITS else f"{number:e}"
    return text.replace(".", "p").replace("-", "m").replace("+", "")


def duration_label(duration: timedelta) -> str:
    return seconds_label(round(duration.total_seconds()))


def seconds_label(seconds: int) -> str:
    """Spell a duration in the largest unit that divides it: `3h`, `90min` or `45s`."""
    if seconds % 3600 == 0:
        return f"{seconds // 3600}h"
    if seconds % 60 == 0:
        return f"{seconds // 60}min"
    return f"{seconds}s"


def time_label(time: datetime) -> str:
    """Spell a time as the options take it, with seconds only if it has any."""
    return time.isoformat(timespec="seconds" if time.second else "minutes")
