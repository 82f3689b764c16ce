"""Numbers and durations as they appear inside names."""

from datetime import timedelta
from decimal import Decimal


def number_label(value: float, exponent: int = 0) -> str:
    """value * 10^exponent, exactly: 1.5 is `1p5` and -2 is `m2`."""
    text = f"{Decimal(repr(value + 0.0)).scaleb(exponent).normalize():f}"
    return text.replace(".", "p").replace("-", "m")


def duration_label(duration: timedelta) -> str:
    """`3h`, `90min` or `45s`."""
    seconds = round(duration.total_seconds())
    if seconds % 3600 == 0:
        return f"{seconds // 3600}h"
    return f"{seconds // 60}min" if seconds % 60 == 0 else f"{seconds}s"
