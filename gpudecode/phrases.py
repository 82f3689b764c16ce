"""Sizes, counts and lists as messages show them."""

from collections.abc import Iterable


def size_label(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def flag_of(option: str) -> str:
    """An option as the command line spells it: `--lead-time` for `lead_time`."""
    return f"--{option.replace('_', '-')}"


def brief_list(labels: Iterable[str], most: int = 12) -> str:
    items = list(labels)
    if len(items) > most:
        return f"{', '.join(items[: most - 2])}, ... {items[-1]} ({len(items):,} in all)"
    return ", ".join(items)


def age_label(seconds: int) -> str:
    """An age in its two largest units, such as `2d 3h` or `4h 10min`."""
    if seconds < 0:
        return f"-{age_label(-seconds)}"
    hours, minutes = divmod(seconds // 60, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d {hours}h"
    return f"{hours}h {minutes}min" if hours else f"{minutes}min"
