"""Windows that reach over several runs, such as 3 hours of rain from hourly analyses.

`--latest` works out which intervals make up such a window. The loader turns their sum into one recipe.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from gpudecode.model.cell import Recipe
from gpudecode.model.layout import Group, Slot
from gpudecode.products.tracks import Combined, Delivered, FirstOf
from gpudecode.view.cells import View
from gpudecode.view.joining import are_analyses
from gpudecode.view.latest import Newest
from gpudecode.view.lines import lines_of, members_to_read


def joined_windows(
    view: View, group: Group, names: set[str], *, along_valid_time: bool
) -> Iterator[tuple[str, int, int, Slot, Recipe]]:
    """The windows of some series that the newest forecast of a time does not have by itself.

    Yields the series, the run and lead time of the last interval, a slot for the member and level, and the recipe.
    Along lead time, only analyses are joined, and only for a window that none of them has.
    """
    if not (along_valid_time or are_analyses(group, view.conversion)):
        return
    runs = view.runs_of(members_to_read(group, view.conversion))
    newest = Newest(runs, view.periods, view.conversion, finds_gaps=False)
    for name, line in lines_of(newest, 0, None):
        if name not in names or (name in newest.lead_times and not along_valid_time):
            continue
        joined = line.track.tracks[-1] if isinstance(line.track, FirstOf) else line.track
        assert isinstance(joined, Combined)
        assert isinstance(joined.track, Delivered)
        run_at = newest.runs_of(joined.track.series)
        for time in joined.lengths:
            terms = joined.terms(time)[::-1]
            pieces: dict[Slot, list[Recipe]] = defaultdict(list)
            for end, _ in terms:
                for cell in newest.cells_at(end).get(joined.track.series, ()):
                    pieces[cell.key.slot._replace(init_time=0, lead_time=0)] += cell.members
            for slot, recipes in pieces.items():
                if len(recipes) == len(terms):
                    yield name, run_at[time], time - run_at[time], slot, _sum_of(recipes, [each for _, each in terms])


def _sum_of(recipes: Sequence[Recipe], factors: Sequence[float]) -> Recipe:
    """The weighted sum of some windows. If they turn a vector, the sum does that for all of them."""
    of_added: list[float] = []
    of_subtracted: list[float] = []
    for recipe, factor in zip(recipes, factors, strict=True):
        own = [factor * weight for weight in recipe.weights or [1] * len(recipe.own_terms)]
        of_added += own[: len(recipe.added)]
        of_subtracted += own[len(recipe.added) :]
    weights = (*of_added, *of_subtracted)
    return Recipe(
        added=tuple(copies for recipe in recipes for copies in recipe.added),
        subtracted=tuple(copies for recipe in recipes for copies in recipe.subtracted),
        weights=() if set(weights) == {1} else weights,
        others=tuple(_sum_of(others, factors) for others in zip(*(each.others for each in recipes), strict=True)),
        expression=recipes[0].expression,
    )
