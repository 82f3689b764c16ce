"""Tells the origin of each field, and finds the group that takes an origin."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import count

from gpudecode.grib.field import Field
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.hybrid import are_the_same_levels, coefficients_of
from gpudecode.grib.kinship import partner_of
from gpudecode.grib.same_points import reversed_axes
from gpudecode.ledger.format_v1 import grid_digest
from gpudecode.model.layout import GROUND, HEIGHT, Group, Origin, seconds
from gpudecode.products.heights import ALOFT, Role

_ALONG_PARALLELS = (0, 40)  # the grid templates whose axes point east and north


class Origins:
    """Gives fields their origins, and ranks the versions of a model that have made the same run."""

    def __init__(self, groups: Sequence[Group], *, joins_models: bool) -> None:
        self._joins_models = joins_models
        self._ranks: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)  # by model and run, of each version
        self._last_ranks: dict[int, int] = {}  # the highest that each version has in any run
        for group in groups:
            first = group.origins[0]
            for run, version in group.model_versions.items():
                self._ranks_of(first.model, run)[version] = first.version_rank
                self._last_ranks[version] = max(first.version_rank, self._last_ranks.get(version, 0))

    def of(self, field: Field) -> Origin:
        product = field.product
        grid = field.grid
        has_vectors = grid.template not in _ALONG_PARALLELS and partner_of(product.variable.key) is not None
        coefficients = _digest_of(coefficients_of(product))
        rank = 0
        if product.model_version:
            rank = self._rank(product.model, seconds(product.init_time), seconds(product.model_version))
        return _origin(field.group, product.model, grid.section, has_vectors, coefficients, rank)

    def for_heights(self, field: Field, role: Role) -> Origin:
        """The origin under which a field goes to a group of --height, beside any that it has by itself."""
        kind = HEIGHT if role in ALOFT else GROUND
        return self.of(field)._replace(kind=f"{kind}_test" if field.message.is_test else kind, coefficients="")

    def _rank(self, model: str, run: int, version: int) -> int:
        """The first rank that is free in this run. A version that has had to give way once keeps to its new rank."""
        ranks = self._ranks_of(model, run)
        if version not in ranks:
            candidates = count(self._last_ranks.get(version, 0))
            ranks[version] = next(rank for rank in candidates if rank not in ranks.values())
            self._last_ranks[version] = ranks[version]
        return ranks[version]

    def _ranks_of(self, model: str, run: int) -> dict[int, int]:
        return self._ranks["" if self._joins_models else model, run]


def find_group(
    groups: Sequence[Group], origin: Origin, grid: Grid, coefficients: Sequence[float], *, joins_models: bool
) -> Group | None:
    """The group that has this origin, or else one that it fits. One with the very same grid header goes first."""
    for group in groups:
        if origin in group.origins:
            return group
    fitting = [group for group in groups if not misfit(group, origin, grid, coefficients, joins_models=joins_models)]
    for group in fitting:
        if any((known.model, known.grid) == (origin.model, origin.grid) for known in group.origins):
            return group
    return fitting[0] if fitting else None


def misfit(group: Group, origin: Origin, grid: Grid, coefficients: Sequence[float], *, joins_models: bool) -> set[str]:
    """What keeps an origin out of a group. Fields of an unknown template name no model, and fit any."""
    first = group.origins[0]
    if origin.kind != first.kind:
        return {"kind"}
    has_same_header = any((known.kind, known.grid) == (origin.kind, origin.grid) for known in group.origins)
    if not has_same_header and reversed_axes(group.parsed_grid, grid) is None:
        return {"grid"}
    differences = {
        "model": origin.model not in ("", first.model) and not joins_models,
        "version": origin.version_rank != first.version_rank,
        "coefficients": _has_other_levels(group, coefficients),
        "winds": origin.has_vectors and _has_other_winds(group, grid),
    }
    return {name for name, differs in differences.items() if differs}


def has_vectors(group: Group) -> bool:
    """Whether a group has vectors, so that its grid's flag says along which axes they are."""
    in_series = any(partner_of(series.key) for series in group.series.values())
    return in_series or any(origin.has_vectors for origin in group.origins)


def _has_other_levels(group: Group, coefficients: Sequence[float]) -> bool:
    if not (coefficients and group.coefficients):
        return False
    return not are_the_same_levels(coefficients, group.coefficients)


def _has_other_winds(group: Group, grid: Grid) -> bool:
    if grid.section == group.grid or not has_vectors(group):
        return False
    return geometry_of(grid).winds_follow_grid != geometry_of(group.parsed_grid).winds_follow_grid


@lru_cache(maxsize=1024)
def _origin(kind: str, model: str, grid: bytes, has_vectors: bool, coefficients: str, version_rank: int) -> Origin:
    return Origin(kind, model, grid_digest(grid), has_vectors, coefficients, version_rank)


@lru_cache(maxsize=64)
def _digest_of(coefficients: tuple[float, ...]) -> str:
    return grid_digest(repr(coefficients).encode()) if coefficients else ""
