"""--prefer: which groups are joined, on which new grid, and which variables must not be."""

from collections.abc import Sequence
from dataclasses import replace

from gpudecode.errors import NothingYetError, UsageError
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.models import is_model_name
from gpudecode.layout.grouping import no_such_group
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.products.extraction import BoundingBox, UnplacedError
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.sinks.cf import model_of
from gpudecode.sources.selection import matches_model
from gpudecode.view.lines import Line


def kind_of_level(group: Group) -> str:
    """The groups of one kind are joined into a group of this name."""
    return group.origins[0].kind


def preferred_groups(groups: list[Group], conversion: Conversion, observer: Observer) -> list[Group]:
    """The groups of the models that --prefer names, in its order."""
    chosen: dict[str, Group] = {}
    for name in conversion.timing.prefer:
        own = [group for group in groups if any(matches_model(origin.model, name) for origin in group.origins)]
        if not (own or is_model_name(name)):
            raise UsageError(f"--prefer: {name} is no model. The sources have {_models_in(groups)}")
        if not own:
            observer.notice(f"--prefer: the sources have nothing of {name}")
        chosen |= {group.name: group for group in own}
    if not chosen:
        raise NothingYetError(f"--prefer: the sources have none of these models, only {_models_in(groups)}")
    others = [group for group in groups if group.name not in chosen]
    if others:
        observer.notice(f"--prefer leaves out {_models_in(others)}, which it does not name")

    kinds = set(map(kind_of_level, chosen.values()))
    if conversion.group and conversion.group not in kinds:
        raise no_such_group(conversion.group, sorted(kinds))
    return [group for group in chosen.values() if conversion.group in ("", kind_of_level(group))]


def with_common_box(conversion: Conversion, groups: list[Group]) -> Conversion:
    """Give --regrid, if it has no box, the smallest that has the new grids of all these groups."""
    if conversion.bbox or not conversion.regrid:
        return conversion
    boxes = []
    for group in groups:
        latitudes, longitudes = (axis.values.tolist() for axis in conversion.extraction_of(group).geometry.axes)
        boxes.append(BoundingBox(longitudes[0], latitudes[-1], longitudes[-1], latitudes[0]))

    def width_from(west: float) -> float:
        return max((box.west - west) % 360 + box.east - box.west for box in boxes)

    west = min((box.west for box in boxes), key=width_from)
    south, north = min(box.south for box in boxes), max(box.north for box in boxes)
    conversion = replace(conversion, bbox=BoundingBox(west, south, west + width_from(west), north))
    try:
        conversion.extraction(groups[0].parsed_grid)
    except UnplacedError as error:
        raise UsageError(str(error)) from None
    return conversion


def check_alike(name: str, lines: Sequence[Line], groups: Sequence[Group], conversion: Conversion) -> None:
    """Refuse to join the lines of one name if they do not mean the same."""

    def refuse_unless_equal(described: list[str], advice: str) -> None:
        if len(set(described)) > 1:
            each = ", and ".join(f"{text} in {model_of(group)}" for text, group in zip(described, groups, strict=True))
            raise UsageError(f"--prefer: {name} {each}; {advice}")

    leave_out = "leave it out with --variable"
    if name.startswith("param_"):  # whose local number each centre uses in its own way
        refuse_unless_equal([f"is the parameter {line.series.key.split()[0]}" for line in lines], leave_out)
    units = [f"is in {line.subject.attributes.get('units', 'unknown units')}" for line in lines]
    refuse_unless_equal(units, f"give --units, or {leave_out}")
    members = ["has members" if line.series.has_members else "has no members" for line in lines]
    refuse_unless_equal(members, "--plain-as-control makes the model without them member 0")
    refuse_unless_equal([f"is {line.course.name.lower()}" for line in lines], leave_out)
    codes = [f"has the categories {line.subject.attributes.get('flag_meanings')}" for line in lines]
    refuse_unless_equal(codes, leave_out)
    if len(lines) > 1 and partner_of(lines[0].series.key) and not lines[0].series.derived:
        for line, group in zip(lines, groups, strict=True):
            if conversion.extraction_of(group).geometry.winds_follow_grid and not line.series.is_turned:
                raise UsageError(
                    f"--prefer: {name} follows the axes of the grid of {model_of(group)}; add --earth-winds"
                )


def _models_in(groups: list[Group]) -> str:
    return brief_list(dict.fromkeys(model_of(group) or "an unknown model" for group in groups))
