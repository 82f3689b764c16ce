"""Names the windows whose inputs have not all come. A gap is no failure: later files may close it."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta

from gpudecode.grib.labels import duration_label
from gpudecode.ledger.block import Block
from gpudecode.phrases import brief_list
from gpudecode.plan.cells import interval_of
from gpudecode.products.accumulation import Interval, Intervals


def gaps_of(block: Block) -> list[str]:
    return list(_open_windows(block))


def _open_windows(block: Block) -> Iterator[str]:
    """A sentence for each run of a series of amounts that has steps at which no window can be made."""
    if not any(series.summed_over for series in block.group.series.values()):
        return
    delivered: dict[str, dict[datetime, set[Interval]]] = defaultdict(lambda: defaultdict(set))
    for field in block.fields:
        if field.window:
            delivered[field.product.variable.key][field.init_time].add(interval_of(field))

    for name, series in block.group.series.items():
        if not (series.summed_over and series.windows):
            continue
        for init_time, intervals in sorted(delivered[series.key].items()):
            missing = ends_without_a_window(intervals, series.summed_over, set(series.windows))
            if missing:
                steps = brief_list(duration_label(timedelta(seconds=end)) for end in missing)
                run = init_time.isoformat(timespec="minutes")
                yield f"{name} is missing at {steps} of the run of {run}: no intervals so far make it up"


def ends_without_a_window(delivered: set[Interval], length: int, wanted_ends: set[int]) -> list[int]:
    """The steps that were delivered, at which the intervals make up no window of that length.

    A window that would start before the run is not missing.
    """
    intervals = Intervals(delivered)
    ends = wanted_ends & {end for _, end in delivered}
    return [end for end in sorted(ends) if end >= length and not intervals.terms(end - length, end)]
