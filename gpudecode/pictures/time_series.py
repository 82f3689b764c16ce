"""A picture of one variable over time, with a panel for each site and the range of the ensemble."""

import math
import warnings
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.errors import printable
from gpudecode.grib.flags import meanings_in
from gpudecode.pictures import words
from gpudecode.pictures.colours import category_swatches, is_angle, is_category
from gpudecode.pictures.statistics import CENTRES, statistic_of, statistics_of
from gpudecode.products.completeness import holes_in
from gpudecode.zones import in_zone, zone_of

MOST_SITES = 12

_MOST_ROWS = 4
_COLOUR = "#1f5fa8"
_SHADES = ("#d6e4f4", "#a5c3e6")  # of the outer band, and of the inner band
_LINE_STYLES = (  # of the main line, and of the control
    {"color": _COLOUR, "marker": "o", "markersize": 3},
    {"color": "0.15", "marker": "_", "markersize": 5, "linestyle": "--", "linewidth": 1},
)
_BAR_WIDTH = 5  # points
_COMPASS = {0: "N", 90: "E", 180: "S", 270: "W", 360: "N"}
_SHARE_LIMITS = (-0.03, 1.03)  # with room for the markers
_MOST_MARKED_STEPS = 48
_AROUND_ONE_TIME = np.timedelta64(3, "h")
# Inches
_WIDTH = 10
_PANEL_HEIGHT = 2.3
_TITLES_HEIGHT = 1.6


class Band(NamedTuple):
    label: str
    low: xr.DataArray
    high: xr.DataArray


class Plume(NamedTuple):
    """What is drawn of a variable. Each part has the dimensions `valid_time` and `site`."""

    lines: dict[str, xr.DataArray]  # by their labels, the main one first
    bands: list[Band]  # the widest first


def plume_of(dataset: xr.Dataset, name: str) -> Plume:
    """The lines and ranges of a variable: from its members, or from the statistics that are stored beside it."""
    field = dataset[name]
    if "member" in field.dims and not _is_drawn_as_dots(field):
        return _plume_of_members(field)
    centre, series = statistic_of(field)
    if centre not in CENTRES:
        return Plume({"": field}, [])

    beside = {statistic: dataset[other] for statistic, other in statistics_of(dataset, series).items()}
    percentiles = sorted((key for key in beside if key[0] == "p"), key=lambda key: float(key[1:]))
    bands = []
    if {"min", "max"} <= beside.keys():
        bands.append(Band("all members", beside["min"], beside["max"]))
    if len(percentiles) > 1:
        bands.append(Band(f"{percentiles[0]} to {percentiles[-1]}", beside[percentiles[0]], beside[percentiles[-1]]))
    if not bands and "spread" in beside:
        bands.append(Band(f"{centre} ± spread", field - beside["spread"], field + beside["spread"]))
    return Plume({centre: field}, bands)


def draw_series(
    dataset: xr.Dataset, name: str, is_chosen: Callable[[timedelta], bool], caption: str, timezone: str
) -> Figure:
    """Draw a variable whose dimensions are `valid_time`, `site` and perhaps `member`.

    `is_chosen` tells whether the user wants a lead time. The lines break only where a wanted step is missing.
    """
    title = _title(dataset[name], timezone)
    dataset = _with_breaks(dataset, is_chosen)
    field = dataset[name]
    plume = plume_of(dataset, name)
    sites = field.sizes["site"]
    columns = ceil_div(sites, _MOST_ROWS)
    rows = ceil_div(sites, columns)
    size = (_WIDTH * math.sqrt(columns), rows * _PANEL_HEIGHT + _TITLES_HEIGHT)
    figure = Figure(size, dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for site, plot in enumerate(axes[:sites]):
        _draw_site(plot, field, plume, site)
        _label_axes(plot, field, timezone, is_lowest=site + columns >= sites, is_leftmost=site % columns == 0)
    for plot in axes[sites:]:
        plot.set_visible(False)
    if plume.bands:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", fontsize=9, frameon=False)
    words.add_title(figure, title)
    words.add_caption(figure, caption)
    return figure


def _with_breaks(dataset: xr.Dataset, is_chosen: Callable[[timedelta], bool]) -> xr.Dataset:
    """The dataset with an empty step in each stretch that no run covers, so that no line is drawn across it."""
    if "lead_time" not in dataset.coords:  # of --daily or --prefer
        return dataset
    times = dataset["valid_time"].values
    in_seconds = times.astype("datetime64[s]").astype(np.int64).tolist()
    lead_times = dataset["lead_time"].values.astype("timedelta64[s]").astype(np.int64).tolist()
    holes = holes_in(dict(zip(in_seconds, lead_times, strict=True)), lead_times, is_chosen)
    middles = np.array([(before + after) // 2 for before, after in holes], "datetime64[s]")
    return dataset.reindex(valid_time=np.sort(np.append(times, middles)))


def _plume_of_members(field: xr.DataArray) -> Plume:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")  # a site outside the grid
        low, median, high = field.quantile([0.1, 0.5, 0.9], "member")
        bands = [Band("all members", field.min("member"), field.max("member")), Band("p10 to p90", low, high)]
    control = {"control": field.sel(member=0)} if 0 in field["member"] else {}
    return Plume({"median": median, **control}, bands)


def _is_drawn_as_dots(field: xr.DataArray) -> bool:
    """Whether a line between two values, or a range of members, would mean nothing."""
    return is_angle(field) or is_category(field)


def _draw_site(plot: Any, field: xr.DataArray, plume: Plume, site: int) -> None:
    times = field["valid_time"].values
    here = field.isel(site=site)
    title = _site_title(here)
    plot.set_title(title, fontsize=10, loc="left", family=words.font_families(title), parse_math=False)
    starts = _starts_of(field)
    if times.size == 1 and starts is None:  # or Matplotlib would show four years
        plot.set_xlim(times[0] - _AROUND_ONE_TIME, times[0] + _AROUND_ONE_TIME)
    if _is_drawn_as_dots(field):
        plot.plot(times, here.transpose("valid_time", ...).values, "o", color=_COLOUR, markersize=3, alpha=0.6)
        return
    x, points = (times, np.arange(times.size)) if starts is None else _along_intervals(starts, times)

    def drawn(part: xr.DataArray) -> NDArray[Any]:
        values: NDArray[Any] = np.append(part.isel(site=site).values, [np.nan])[points]
        return values

    for band, shade in zip(plume.bands, _SHADES, strict=False):
        low, high = drawn(band.low), drawn(band.high)
        plot.fill_between(x, low, high, color=shade, linewidth=0, label=band.label)
        alone = _stand_alone(low)
        if alone.any():
            plot.vlines(x[alone], low[alone], high[alone], color=shade, linewidth=_BAR_WIDTH, zorder=1)
    for (label, line), style in zip(plume.lines.items(), _LINE_STYLES, strict=False):
        values = drawn(line)
        marks_all = style is _LINE_STYLES[0] and times.size <= _MOST_MARKED_STEPS and starts is None
        plot.plot(x, values, label=label, markevery=None if marks_all else _stand_alone(values), **style)


def _starts_of(field: xr.DataArray) -> NDArray[Any] | None:
    """Where the interval of each value starts. None for instants, and for running totals, which overlap."""
    times = field["valid_time"].values
    window = field.attrs.get("window")
    if not window:
        return None
    lengths = np.broadcast_to(field[window].values, times.shape)
    starts: NDArray[Any] = times - lengths
    is_known = lengths > np.timedelta64(0, "s")
    overlaps = (starts[is_known][1:] < times[is_known][:-1]).any()
    is_mean = "time: mean" in field.attrs.get("cell_methods", "")
    return starts if is_known.any() and (is_mean or not overlaps) else None


def _along_intervals(starts: NDArray[Any], ends: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The times of a line that is level over each interval, and the step that each takes. -1 lifts the pen."""
    steps = np.flatnonzero(~np.isnat(starts))
    starts, ends = starts[steps], ends[steps]
    is_joined = np.append(starts[1:] == ends[:-1], False)
    points = np.column_stack([steps, steps, np.where(is_joined, steps, -1)])
    return np.column_stack([starts, ends, ends]).ravel(), points.ravel()


def _stand_alone(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values have a gap on both sides, so that neither a line nor a band would show them."""
    present: NDArray[np.bool_] = np.pad(~np.isnan(values), 1)
    return present[1:-1] & ~present[:-2] & ~present[2:]


def _site_title(here: xr.DataArray) -> str:
    name = printable(str(here["site"].values))
    north = words.north_label(round(float(here["latitude"]), 3))
    east = words.east_label(round(float(here["longitude"]), 3))
    title = f"{name}  ({north} {east})"
    return title if here.notnull().any() else f"{title}: no values"


def _label_axes(plot: Any, field: xr.DataArray, timezone: str, *, is_lowest: bool, is_leftmost: bool) -> None:
    zone = zone_of(timezone)
    locator = AutoDateLocator(tz=zone)
    plot.xaxis.set_major_locator(locator)
    plot.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone, show_offset=False))
    plot.grid(color="0.85", linewidth=0.5)
    plot.tick_params(labelsize=9, labelbottom=is_lowest)
    if is_lowest:
        first = field["valid_time"].values[0].astype("datetime64[s]").item()
        plot.set_xlabel(f"valid time ({timezone or 'UTC'}), from {in_zone(first, timezone):%Y-%m-%d}", fontsize=9)
    if is_leftmost:
        plot.set_ylabel(words.units_label(field), parse_math=False)
    if words.is_share(field):
        plot.set_ylim(_SHARE_LIMITS)
    shown = {swatch.value for swatch in category_swatches(field)}
    categories = {code: word for code, word in meanings_in(field.attrs).items() if code in shown}
    ticks = _COMPASS if is_angle(field) else categories
    if ticks:
        plot.set_yticks(list(ticks), list(ticks.values()))


def _title(field: xr.DataArray, timezone: str) -> list[str]:
    subject = words.subject_of(field)
    window = field.attrs.get("window")
    if window:
        lengths = np.unique(field[window].values[~np.isnat(field[window].values)])
        is_since_start = "lead_time" in field.coords and (field[window] == field["lead_time"]).all()
        if lengths.size == 1 and _starts_of(field) is None:
            subject += f", over the {words.length_label(lengths[0])} before each time"
        elif lengths.size > 1 and is_since_start:
            subject += ", since the start of the run"
    return [subject, words.origin_of(field, timezone)]
