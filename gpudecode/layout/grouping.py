"""Sorts origins into groups, and names the groups.

An output numbers only the groups that it holds. Where the user names a group, the name must instead be the one that
`inspect` shows: that among all groups of the sources, and for a packed store or an index the one that is stored.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, count
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.hybrid import coefficients_of
from gpudecode.grib.same_points import with_winds_of
from gpudecode.layout.origins import Origins, find_group, has_vectors
from gpudecode.model.layout import Group, Origin

MAX_GRIDS = 64  # in one file


class Frame(NamedTuple):
    """Where the fields of one origin lie."""

    grid: Grid
    vertical: str
    coefficients: tuple[float, ...]

    @classmethod
    def of(cls, field: Field) -> "Frame":
        return cls(field.grid, field.product.level.axis, coefficients_of(field.product))


def free_name(names: list[str], *taken: Collection[str]) -> str:
    """The first of the names that is free, or else the last with a number."""
    numbered = (f"{names[-1]}_{number}" for number in count(2))
    return next(name for name in chain(names, numbered) if not any(name in each for each in taken))


def place(groups: list[Group], origin: Origin, frame: Frame, *, joins_models: bool, name: str | None = None) -> Group:
    """Put an origin into the group of that name, or else into a group that it fits. A new group joins the list."""
    if name:
        group = next((group for group in groups if group.name == name), None)
    else:
        group = find_group(groups, origin, frame.grid, frame.coefficients, joins_models=joins_models)

    if group is None:
        name = name or free_name([origin.kind], {group.name for group in groups})
        group = Group(name, [origin], frame.grid.section, frame.vertical)
        groups.append(group)
    elif origin not in group.origins:
        if origin.has_vectors and not has_vectors(group):  # some writers set the flag for winds only on winds
            group.grid = with_winds_of(group.grid, frame.grid.section)
        group.origins.append(origin)
    if group.coefficients == []:
        group.coefficients = list(frame.coefficients)
    return group


def in_naming_order(origins: Iterable[Origin], archived: Sequence[Group]) -> list[Origin]:
    """Origins in the order in which they get groups: that of an archive, and then that of the files.

    Fields of an unknown template name no model. They go last, to join the known fields of their grid.
    """
    ranks = {origin: rank for rank, group in reversed(list(enumerate(archived))) for origin in group.origins}
    return sorted(origins, key=lambda origin: (not origin.model, ranks.get(origin, len(archived))))


def name_groups(frames: Mapping[Origin, Frame], archived: Sequence[Group], *, joins_models: bool) -> dict[Origin, str]:
    """The name of each origin's group, given all origins of the sources and the groups of the archives among them."""
    groups: list[Group] = []
    for stored in archived:
        first = stored.origins[0]
        coefficients = stored.coefficients or ()
        is_taken = any(group.name == stored.name for group in groups)
        if is_taken or (
            joins_models and find_group(groups, first, stored.parsed_grid, coefficients, joins_models=True)
        ):
            continue
        origins = [origin for origin in stored.origins if joins_models or origin.model in ("", first.model)]
        groups.append(Group(stored.name, origins, stored.grid, stored.vertical, coefficients=stored.coefficients))
    return {
        origin: place(groups, origin, frames[origin], joins_models=joins_models).name
        for origin in in_naming_order(frames, archived)
    }


def no_such_group(name: str, known: Iterable[str]) -> UsageError:
    return UsageError(f"--group: there is no group {name!r}, only {', '.join(dict.fromkeys(known))}")


def group_names_of(fields: Sequence[Field], archived: Sequence[Group]) -> list[str]:
    """The name of each field's group. A file with too many grids for any output has only its kinds of level."""
    grids = defaultdict(set)
    for field in fields:
        grids[field.file].add(field.grid)
    finder = Origins(archived, joins_models=False)
    origins = [finder.of(field) if len(grids[field.file]) <= MAX_GRIDS else None for field in fields]
    first_fields = dict(zip(reversed(origins), reversed(fields), strict=True))
    frames = {origin: Frame.of(first_fields[origin]) for origin in dict.fromkeys(origins) if origin}
    names = name_groups(frames, archived, joins_models=False)
    return [names[origin] if origin else field.group for origin, field in zip(origins, fields, strict=True)]
