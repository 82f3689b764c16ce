"""Keeps two units out of one column, where the arrays of several groups go into one table."""

from collections.abc import Iterator, Sequence

from gpudecode.layout.grouping import free_name
from gpudecode.model.layout import Array, Group


def separate_units(groups: Sequence[Group]) -> Iterator[str]:
    """Rename the arrays whose name another group has in other units, and give a notice for each.

    What the files deliver keeps its name before what is computed, and otherwise the earlier group does.
    """
    arrays = [(group, array) for group in groups for array in group.arrays.values()]
    arrays.sort(key=lambda pair: pair[1].is_statistic or pair[0].series[pair[1].series].is_added)
    taken = {array.name for _, array in arrays}
    columns: dict[str, dict[str, str]] = {}  # by the name that is wanted, and by the units
    for group, array in arrays:
        units = array.attributes.get("units", "")
        by_units = columns.setdefault(array.name, {units: array.name})
        if units not in by_units:
            by_units[units] = free_name(_other_names(array), taken)
            taken.add(by_units[units])
        name = by_units[units]
        if name != array.name:
            renamed = (each._replace(name=name) if each is array else each for each in group.arrays.values())
            group.arrays = {each.name: each for each in renamed}
            first_units = next(iter(by_units)) or "unknown units"
            yield f"{group.name}: the column {array.name} is in {first_units}, so this group's column is named {name}"


def _other_names(array: Array) -> list[str]:
    """As within a group, a statistic gives way by saying what it is of, and any other array by a number."""
    if array.is_statistic:
        return [array.name.replace(array.series, f"{array.series}_ensemble", 1)]
    return [array.name]
