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


def brief_list(labels: Iterable[str], most: int = 12) -> str:
    items = list(labels)
    if len(items) > most:
        return f"{', '.join(items[: most - 2])}, ... {items[-1]} ({len(items):,} in all)"
    return ", ".join(items)
