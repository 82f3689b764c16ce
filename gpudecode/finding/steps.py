"""Which steps a job needs beside the chosen ones: windows and differences reach back."""

from bisect import bisect_left
from datetime import timedelta

from gpudecode.model.layout import seconds
from gpudecode.request.conversion import Conversion

LONGEST_STEP = 6 * 3600  # between two steps of a model


def reach_of(conversion: Conversion) -> int:
    """The seconds by which the longest window reaches back."""
    return seconds(max(conversion.derivation.accumulate, default=timedelta(0)))


def needed_steps(steps: list[int], conversion: Conversion) -> dict[int, bool]:
    """Which of the ascending `steps` a job may need. True marks one that is chosen or starts a chosen window."""
    chosen = conversion.selected_steps(steps)
    needed: dict[int, bool] = {}
    covered = 0  # the steps before this index are settled
    for step in chosen:
        own = bisect_left(steps, step)
        first = bisect_left(steps, step - reach_of(conversion))
        if conversion.timing.joins_runs:  # totals are taken apart by the step before, in a file of any kind
            first = min(first, bisect_left(steps, step - LONGEST_STEP))
        needed |= dict.fromkeys(steps[max(first, covered) : own], False) | {step: True}
        covered = own + 1
    starts = {step - seconds(window) for step in chosen for window in conversion.derivation.accumulate}
    return needed | {start: True for start in starts if start > 0 and start in needed}
