"""The user's options for fsspec, and which of them go to the sources and to the output."""

from collections.abc import Mapping
from typing import Any, Literal

Options = Mapping[str, Any]

LIMITS = ("max_connections", "requests_per_minute", "pause_seconds")  # these are gpudecode's own


def options_for(side: Literal["source", "output"], options: Options) -> dict[str, Any]:
    """The options for one side. A key may be limited to a side, as in `source:anon`."""
    prefix = f"{side}:"
    shared = {key: value for key, value in options.items() if not key.startswith(("source:", "output:"))}
    own = {key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)}
    return shared | own


def without_limits(options: Options) -> dict[str, Any]:
    """The options that are for fsspec."""
    return {key: value for key, value in options.items() if key not in LIMITS}
