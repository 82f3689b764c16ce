"""The shapes on a map: the user's borders, rivers and places, and areas that are coloured by their values."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from gpudecode.errors import UsageError, printable
from gpudecode.grib.geometry import Floats
from gpudecode.phrases import brief_list
from gpudecode.pictures import words
from gpudecode.pictures.coastlines import Line, on_map_of
from gpudecode.sites.areas import Areas, Outlines
from gpudecode.sites.shapes import read_layer

_LONGEST_EDGE = 0.1  # degrees, so that a border bends with the map's projection
_POINT, _POLYGON = 0, 3  # shapely's numbers for the types
_MOST_LABELLED_AREAS = 30
_MARGIN = 0.04  # of the map, around its areas


class Overlay(NamedTuple):
    """The shapes of one file, in longitudes and latitudes."""

    borders: Line  # of its polygons
    lines: Line
    points: Line


def read_overlay(path: str) -> tuple[Overlay, list[str]]:
    """With the notices about the file. Raises UsageError."""
    layer = read_layer(path, "--overlay")
    import shapely

    shapes = shapely.get_parts(shapely.get_parts(layer.in_degrees(layer.shapes[~shapely.is_missing(layer.shapes)])))
    types = shapely.get_type_id(shapes)

    def joined(parts: Any) -> Line:
        places, numbers = shapely.get_coordinates(parts, return_index=True)
        is_end = (np.diff(numbers, append=-1) != 0) | (abs(np.diff(places[:, 0], append=0)) > 180)
        starts = np.append(0, np.flatnonzero(is_end) + 1)
        cut = Outlines(places[:, 0], places[:, 1], starts, starts[1:]).with_edges_up_to(_LONGEST_EDGE)
        return np.insert(cut.longitude, cut.starts[1:], np.nan), np.insert(cut.latitude, cut.starts[1:], np.nan)

    borders, lines = shapely.get_rings(shapes[types == _POLYGON]), shapes[(types != _POLYGON) & (types != _POINT)]
    return Overlay(joined(borders), joined(lines), joined(shapes[types == _POINT])), layer.notices


def draw_overlay(plot: Any, field: xr.DataArray, overlay: Overlay, unit: int, *, small: bool) -> None:
    """Borders are dark, and other lines blue, as they are mostly rivers."""
    width = 0.4 if small else 0.9
    halo = [withStroke(linewidth=2.6 * width, foreground="white", alpha=0.7)]
    styles: tuple[dict[str, Any], ...] = (
        {"color": "0.2", "linewidth": width},
        {"color": "#003f8a", "linewidth": 1.5 * width},
        {"color": "0.1", "linestyle": "", "marker": "o", "markersize": 4 * width},
    )
    for shapes, style in zip(overlay, styles, strict=True):
        found = on_map_of(field, *shapes) if shapes[0].size else None
        if found:
            plot.plot(found[0] / unit, found[1] / unit, path_effects=halo, **style)


def paths_of(areas: Areas, field: xr.DataArray) -> list[Path]:
    """The outline of each of a field's areas, all on one side of the date line."""
    numbers = {site.name: number for number, site in enumerate(areas.sites)}
    names = field["area"].values.tolist()
    unknown = [name for name in names if name not in numbers]
    if unknown:
        raise UsageError(f"--areas lacks {brief_list(unknown)}; give the file that the output was made with")
    outlines = areas.outlines
    middles = np.add(*outlines.range_of(outlines.longitude)) / 2
    longitude = outlines.longitude + (_together(middles) - middles)[outlines.rings]
    codes = np.full(longitude.size, Path.LINETO)
    codes[outlines.starts[:-1]] = Path.MOVETO
    codes[outlines.starts[1:] - 1] = Path.CLOSEPOLY
    vertices = np.column_stack([longitude, outlines.latitude])
    ends = outlines.starts[outlines.owners.searchsorted(np.arange(len(numbers) + 1))]
    paths = [Path(vertices[start:stop], codes[start:stop]) for start, stop in pairwise(ends)]
    return [paths[numbers[name]] for name in names]


def _together(longitudes: Floats) -> Floats:
    """The same meridians, counted on from the widest gap between them."""
    ordered = np.sort((longitudes + 180) % 360 - 180)
    west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()] - 1e-6
    together: Floats = longitudes - 360 * np.floor((longitudes - west) / 360)
    return together


def extent_of(paths: list[Path]) -> tuple[Floats, Floats]:
    """The west and east, and the south and north, of a map of some areas."""
    vertices = np.concatenate([np.asarray(path.vertices) for path in paths])
    margins = _MARGIN * np.ptp(vertices, axis=0)
    longitudes, latitudes = np.column_stack([vertices.min(axis=0) - margins, vertices.max(axis=0) + margins])
    return longitudes, latitudes


def paint_areas(plot: Any, paths: list[Path], values: Any, style: dict[str, Any]) -> Any:
    """An area whose value is NaN is left as it is."""
    width = 0.7 if len(paths) <= _MOST_LABELLED_AREAS else 0.15
    painted = PathCollection(paths, array=np.ma.masked_invalid(values), edgecolors="0.25", linewidths=width, **style)
    plot.add_collection(painted, autolim=False)
    longitudes, latitudes = extent_of(paths)
    plot.set(xlim=longitudes, ylim=latitudes)
    return painted


def label_areas(plot: Any, field: xr.DataArray) -> None:
    """Write the name and the value into each area, if there are few."""
    if field.size > _MOST_LABELLED_AREAS:
        return
    west, _ = plot.get_xlim()
    for area in field:
        value = area.item()
        text = f"{printable(area['area'].item())}\n{'no value' if np.isnan(value) else words.value_label(area)}"
        place = west + (area["longitude"].item() - west) % 360, area["latitude"].item()
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "boxstyle": "round,pad=0.15"}
        style = {"family": words.font_families(text), "fontsize": 8, "parse_math": False, "bbox": backing}
        plot.text(*place, text, horizontalalignment="center", verticalalignment="center", **style)
