"""Follows recipes: from the decoded values of fields to those of members."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import count, islice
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
        for part in _parts_of(recipe):
            terms = len(part.added) + len(part.subtracted)
            if terms > 1 or part.weights:
                weights = list(map(np.float64, part.weights))
                decoded[row] = _sum_of(part, list(decoded[row : row + terms]), weights, part.tolerance_by(step_of))
            rows.append(row)
            row += terms
        by_expression[recipe.expression].append(rows)

    with np.errstate(all="ignore"):  # missing values and dry air give NaN
        for expression, table in by_expression.items():
            for (targets, *sources), columns in _tiles(table, out.shape[1]):
                inputs = [decoded[rows, columns] for rows in sources]
                out[targets, columns] = evaluate(expression or Input(0), inputs, partial(_north_at, north, columns))


def form_of(recipes: Sequence[Recipe]) -> Hashable:
    """All that `follow_alike` takes from some recipes. Their fields and their `numbers_of` may differ."""
    return tuple(
        (recipe.expression, *((len(part.added), len(part.subtracted), len(part.weights)) for part in _parts_of(recipe)))
        for recipe in recipes
    )


def numbers_of(recipes: Sequence[Recipe]) -> list[float]:
    """The tolerance and the weights of each sum."""
    return [number for recipe in recipes for part in _parts_of(recipe) for number in (part.tolerance, *part.weights)]


def follow_alike(recipes: Sequence[Recipe], decoded: Any, numbers: Any, north: Callable[[], North], out: Any) -> None:
    """As `follow`, for many lists of recipes of one `form_of` at once. The arrays may be CuPy's.

    `decoded` is (lists, fields, places), and `out` (lists, recipes, places). `numbers` has a row for each list.
    """
    fields = (decoded[:, row] for row in count())
    columns = (numbers[:, column : column + 1] for column in count())
    with np.errstate(all="ignore"):
        for number, recipe in enumerate(recipes):
            inputs = []
            for part in _parts_of(recipe):
                terms = list(islice(fields, len(part.own_terms)))
                tolerance, *weights = islice(columns, 1 + len(part.weights))
                inputs.append(_sum_of(part, terms, weights, tolerance) if terms[1:] or weights else terms[0])
            out[:, number] = evaluate(recipe.expression or Input(0), inputs, north)


def _parts_of(recipe: Recipe) -> tuple[Recipe, ...]:
    """The sums that are the inputs of its expression."""
    return recipe, *recipe.others


def _north_at(north: Callable[[], North], columns: slice) -> North:
    return north().at(columns)


@np.errstate(invalid="ignore")  # infinite values
def _sum_of(recipe: Recipe, terms: list[Any], weights: Sequence[Any], tolerance: Any) -> Values:
    if weights:
        terms = [term * weight for term, weight in zip(terms, weights, strict=True)]
    added = len(recipe.added)
    return combine(terms[:added], terms[added:], tolerance)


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
