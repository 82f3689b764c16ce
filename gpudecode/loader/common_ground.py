"""Lines up the crops of a pair's targets with those of its inputs, each on its own grid.

A point stands for the cell around it. So a crop of n inputs covers n input steps, and its targets are as many points
as cover the same length, around the same centre. They lie within half a target step of that ground.
"""

import numpy as np

from gpudecode.errors import UsageError
from gpudecode.grib.geometry import Floats, Geometry, Indices, LatLon, Projected
from gpudecode.loader.area import Area
from gpudecode.loader.corners import Corners, all_starts
from gpudecode.loader.crops import Crops

_TIE = 1e-3  # of a target step, by which the rounded coordinates of files may miss a tie
_UNEVEN = 0.1  # of a step, which allows for Gaussian latitudes


def corners_on_common_ground(inputs: Area, targets: Area, size: tuple[int, int] | None) -> Corners:
    """The targets' rows and columns get the direction of the inputs'. Raises UsageError."""
    if not _have_common_axes(inputs.geometry, targets.geometry):
        if size is None:
            return Corners.anywhere(Crops(inputs, None), Crops(targets, None))
        raise UsageError(
            f"a crop of the inputs ({inputs.grid}) is no rectangle on the targets' grid ({targets.grid}). "
            "Pass regrid= to each loader whose latitudes and longitudes are not evenly spaced, or leave out crop"
        )
    axes = zip(inputs.geometry.axes, targets.geometry.axes, strict=True)
    targets = targets.mirrored([_step_of(own.values) * _step_of(other.values) < 0 for own, other in axes])
    crops = Crops(inputs, size)
    if size is None:
        return Corners.anywhere(crops, Crops(targets, None))

    rows, columns = all_starts(crops)
    own_y, own_x = (axis.values for axis in inputs.geometry.axes)
    y, x = (axis.values for axis in targets.geometry.axes)
    height, rows, target_rows = _line_up(own_y, y, size[0], rows, period=0)
    width, columns, target_columns = _line_up(own_x, x, size[1], columns, period=_period_of(targets.geometry))
    if not (rows.size and columns.size):
        raise UsageError(
            f"no crop of {size} inputs lies within the targets; choose a smaller one, or loaders that overlap more"
        )
    return Corners([crops, Crops(targets, (height, width))], [(rows, columns), (target_rows, target_columns)])


def cover_other_ground(inputs: Geometry, targets: Geometry) -> bool:
    """Whether an edge of one whole area lies more than a step of the coarser grid from that of the other."""
    if not _have_common_axes(inputs, targets):
        return False
    for own, other, period in zip(inputs.axes, targets.axes, (0, _period_of(targets)), strict=True):
        apart = np.sort(own.values)[[0, -1]] - np.sort(other.values)[[0, -1]]
        if period:
            apart = (apart + period / 2) % period - period / 2
        if abs(apart).max() > (1 + _TIE) * max(abs(_step_of(own.values)), abs(_step_of(other.values))):
            return True
    return False


def _have_common_axes(one: Geometry, other: Geometry) -> bool:
    if not all(_has_a_step(axis.values) for axis in (*one.axes, *other.axes)):
        return False
    if isinstance(one, LatLon) and isinstance(other, LatLon):
        return True
    return isinstance(one, Projected) and isinstance(other, Projected) and one.crs == other.crs


def _has_a_step(axis: Floats) -> bool:
    """Whether its points are about evenly spaced, as they are not where a box takes both ends of a region."""
    return axis.size > 1 and bool(np.allclose(np.diff(axis), _step_of(axis), rtol=_UNEVEN))


def _period_of(geometry: Geometry) -> float:
    """After how much the x axis repeats, or 0."""
    return 360 if geometry.axes[1].attributes["units"].startswith("degree") else 0


def _step_of(axis: Floats) -> float:
    return float(axis[-1] - axis[0]) / (axis.size - 1)


def _line_up(
    inputs: Floats, targets: Floats, size: int, starts: Indices, *, period: float
) -> tuple[int, Indices, Indices]:
    """Along one axis: the targets' size, the starts of the inputs that have targets, and those targets' starts."""
    step = _step_of(targets)
    target_size = max(int(size * _step_of(inputs) / step + 0.5 - _TIE), 1)
    centres = (inputs[starts] + inputs[starts + size - 1]) / 2
    if period:
        middle = (targets[0] + targets[-1]) / 2
        centres = middle + (centres - middle + period / 2) % period - period / 2
    # The position of each centre among the targets, which is -1 or their number if it lies a step or more outside.
    beyond = np.concatenate([[targets[0] - step], targets, [targets[-1] + step]])
    positions = np.interp(centres / step, beyond / step, np.arange(-1, targets.size + 1))
    exact = positions - (target_size - 1) / 2
    target_starts = np.floor(exact + 0.5 + _TIE).astype(np.intp).clip(0, max(targets.size - target_size, 0))
    fits = (abs(target_starts - exact) <= 0.5 + _TIE) & (target_size <= targets.size)
    return target_size, starts[fits], target_starts[fits]
