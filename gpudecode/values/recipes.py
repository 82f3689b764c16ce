"""Follows recipes: from the decoded values of fields to those of members."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpudecode.backends.numpy.amounts import combine
from gpudecode.grib.field import Field
from gpudecode.model.cell import Call, Input, Recipe, packing_step
from gpudecode.products.formulas import evaluate
from gpudecode.products.winds import North
from gpudecode.statistics import Values

_TILE_VALUES = 1 << 16  # that a formula gets at a time: its temporaries stay in cache, and threads seldom swap the GIL


def first_copies_of(recipes: Sequence[Recipe]) -> list[Field]:
    """The fields that the recipes take, in the order in which `follow` wants their values."""
    return [copies[0] for recipe in recipes for copies in recipe.terms]


def follow(
    recipes: Sequence[Recipe],
    decoded: Values,
    north: Callable[[], North],
    out: Values,
    step_of: Callable[[Field], Any] = packing_step,
) -> None:
    """Write the values of recipe i into out[i]. `decoded` has a row for each of `first_copies_of`, and is spoiled.

    Recipes with the same expression are evaluated together, so that many small fields cost few calls of NumPy.
    """
    by_expression: dict[Call | None, list[list[int]]] = defaultdict(list)  # the row of the result, then the inputs'
    row = 0
    for number, recipe in enumerate(recipes):
        rows = [number]
        for part in (recipe, *recipe.others):
            terms = len(part.added) + len(part.subtracted)
            if terms > 1 or part.weights:
                decoded[row] = _sum_of(part, decoded[row : row + terms], part.tolerance_by(step_of))
            rows.append(row)
            row += terms
        by_expression[recipe.expression].append(rows)

    with np.errstate(all="ignore"):  # missing values and dry air give NaN
        for expression, table in by_expression.items():
            for (targets, *sources), columns in _tiles(table, out.shape[1]):
                inputs = [decoded[rows, columns] for rows in sources]
                out[targets, columns] = evaluate(expression or Input(0), inputs, partial(_north_at, north, columns))


def _north_at(north: Callable[[], North], columns: slice) -> North:
    return north().at(columns)


@np.errstate(invalid="ignore")  # infinite values
def _sum_of(recipe: Recipe, terms: Values, tolerance: Any) -> Values:
    weighted: list[Any] = list(terms)
    if recipe.weights:
        weighted = [term * np.float64(weight) for term, weight in zip(terms, recipe.weights, strict=True)]
    added = len(recipe.added)
    return combine(weighted[:added], weighted[added:], tolerance)


def _tiles(table: list[list[int]], points: int) -> Iterator[tuple[Any, slice]]:
    """Cut some rows of so many points into tiles: parts of one long row, or several short rows."""
    if points >= _TILE_VALUES:
        for rows in table:
            yield from ((rows, slice(start, start + _TILE_VALUES)) for start in range(0, points, _TILE_VALUES))
    else:
        at_once = _TILE_VALUES // points
        yield from (
            (np.transpose(table[start : start + at_once]), slice(None)) for start in range(0, len(table), at_once)
        )
