"""The qualifiers of the rarer product templates. As in `qualifiers`, each takes the part's own octets."""

from gpudecode.grib.octets import unsigned
from gpudecode.grib.qualifiers import opaque
from gpudecode.grib.variable import Qualifier

# Code table 4.101: the label, and the units where they are not the parameter's.
_RELATIONS = {
    0: ("anomaly", None),
    1: ("standardized_anomaly", "1"),
    2: ("significance", "%"),
    3: ("climatology", None),
    20: ("efi", "1"),
    21: ("shift_of_tails", "1"),
    22: ("probability_anomaly", "%"),
    23: ("drought_index", "1"),
    24: ("crossing_point", "1"),
}
# Code table 4.120, in the same form.
_SCORES = {0: ("mean_error", None), 1: ("rmse", None), 2: ("crps", None), 3: ("fair_crps", None)}
_SCALED_OCTETS = 5
_DATE_OCTETS = 7
_CATEGORY_OCTETS = 12


def reference_period(part: bytes, centre: int) -> Qualifier:
    """A relation to the climate of a reference period, such as an anomaly.

    The period's start and sample size move with the forecast, so they tell no variables apart. Its further
    parameters do, such as the percentile of a shift of tails.
    """
    dataset, relation, count = part[:3]
    label, units = _RELATIONS.get(relation, (f"relation{relation}", ""))
    code = f"relation={relation}/{dataset}"
    if count:
        parameters = opaque(part[3 : 3 + _SCALED_OCTETS * count], centre)
        label += f"_{parameters.label}"
        code += f" {parameters.code}"
    return Qualifier(label, code, units)


def verification(part: bytes, centre: int) -> Qualifier:
    """A score of forecasts against observations. The start and the size of its sample tell no variables apart."""
    score = unsigned(part, 1, 2)
    label, units = _SCORES.get(score, (f"score{score}", "1"))
    date_at = 7 + _SCALED_OCTETS * part[6]
    method = opaque(part[:date_at] + part[date_at + _DATE_OCTETS : -2], centre)
    return Qualifier(f"{label}_{method.label}", f"score={score} {method.code}", units)


def categories(part: bytes, centre: int) -> Qualifier:
    """A forecast whose values are the codes of ranges of the parameter."""
    count = len(part) // _CATEGORY_OCTETS
    ranges = opaque(part, centre)
    return Qualifier(f"in_{count}_categories_{ranges.label}", f"categories={count} {ranges.code}", "1")


def partition(part: bytes, centre: int) -> Qualifier:
    """One share of a parameter that is split, such as by kind of vegetation."""
    table = part[0]
    number = int.from_bytes(part[-2:])
    return Qualifier(f"partition{table}_{number}", f"partition={table}/{number}", additive=True)


def general_tile(part: bytes, centre: int) -> Qualifier:
    """One kind of land cover within each grid box, with any number of attributes."""
    kind = unsigned(part, 2, 2)
    attributes = "".join(f"_{attribute}" for attribute in part[6 : 6 + part[5]])
    return Qualifier(f"tile{kind}{attributes}", f"tile={part[0]}/{kind}{attributes}", additive=True)


def wave_bin(part: bytes, centre: int) -> Qualifier:
    """One direction and frequency of a wave spectrum, by their numbers."""
    direction = unsigned(part, 1, 2)
    frequency = unsigned(part, 5, 2)
    return Qualifier(f"direction{direction}_frequency{frequency}", f"bin={part.hex()}")


def random_pattern(part: bytes, centre: int) -> Qualifier:
    """One of the random fields with which an ensemble is perturbed."""
    field = unsigned(part, 1, 2)
    scale = unsigned(part, 5, 2)
    return Qualifier(f"random{field}_scale{scale}", f"random={field}/{scale}")


def vicinity(part: bytes, centre: int) -> Qualifier:
    """A statistic over the neighbourhood of each point, in space and time."""
    method = opaque(part, centre)
    return Qualifier(f"vicinity_{method.label}", f"vicinity {method.code}")


def cyclone(part: bytes, centre: int) -> Qualifier:
    """The tropical cyclone that a product of JMA is about. Its number as a typhoon may only come later."""
    number = unsigned(part, 1, 2)
    return Qualifier(f"tc{number:04}", f"cyclone={number}")
