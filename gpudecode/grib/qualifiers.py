"""The parts of the product templates that set one variable apart from another of the same parameter.

Each function takes the part's own octets, so its first octet is number 1.
"""

import hashlib

from gpudecode.grib.effects import Effect, effect_of
from gpudecode.grib.labels import number_label
from gpudecode.grib.octets import MISSING, scaled, unsigned
from gpudecode.grib.parameters import FIRST_LOCAL_CODE, NCEP, table_owner
from gpudecode.grib.variable import Qualifier, process_label

# Code table 4.3: the kinds of process whose fields are not the quantity itself.
_KINDS = {6: "forecast_error", 7: "analysis_error", 9: "climatology", 18: "difference"}
LATER_KINDS = {20: "analysis_increment", 21: "initialization_increment", 23: "anomaly"}  # from format version 3 on
_KINDS_OF_THE_QUANTITY = (9, 193, 195, 196, 198, 200)  # a climatology; NCEP's ways to blend and correct forecasts
# Code table 4.7
_DERIVED = {
    0: "ens_mean",
    1: "ens_weighted_mean",
    2: "ens_std",
    3: "ens_std_normalized",
    4: "ens_spread",
    5: "ens_anomaly_index",
    6: "cluster_mean",
    7: "ens_iqr",
    8: "ens_min",
    9: "ens_max",
    10: "ens_variance",
}
_ENSEMBLE_MEAN = 0
_DERIVED_EFFECTS = {
    0: Effect.BLENDS,
    1: Effect.BLENDS,
    3: Effect.NORMALISES,
    5: Effect.NORMALISES,
    6: Effect.BLENDS,
    8: Effect.PICKS,
    9: Effect.PICKS,
    10: Effect.SQUARES,
}
_DERIVED_EFFECTS_AT_NCEP = {
    **_DERIVED_EFFECTS,
    **dict.fromkeys((192, 193, 194, 195, 196, 200, 201, 202, 203, 204), Effect.BLENDS),  # mode, percentiles, means
    197: Effect.REPLACES,  # a percentile of the climate
    199: Effect.NORMALISES,  # the extreme forecast index
}
# Code table 4.9
_EVENTS_WITH_ONE_LIMIT = (0, 1, 3, 4)
_EVENTS = {
    0: "lt_{lower}",
    1: "gt_{upper}",
    2: "{lower}_to_{upper}",
    3: "gt_{lower}",
    4: "lt_{upper}",
    5: "eq_{lower}",
    6: "above_normal",
    7: "near_normal",
    8: "below_normal",
    10: "quantile_{lower}_of_{upper}",
}
# Common code table C-14
_CONSTITUENTS = {
    0: "ozone",
    1: "water_vapour",
    2: "methane",
    3: "carbon_dioxide",
    4: "carbon_monoxide",
    5: "nitrogen_dioxide",
    8: "sulphur_dioxide",
    62000: "total_aerosol",
    62001: "dust",
    62006: "sulphate",
    62008: "sea_salt",
    62009: "black_carbon",
    62010: "organic_matter",
}
# Code table 4.91
_INTERVALS = {0: "lt_{0}", 1: "gt_{1}", 2: "{0}_to_{1}", 3: "gt_{0}", 4: "lt_{1}", 7: "{0}_to_{1}", 11: "{0}"}
_TIME_UNITS = {0: "min", 1: "h", 2: "d", 3: "mo", 4: "y", 10: "x3h", 11: "x6h", 12: "x12h", 13: "s"}  # code table 4.4
_NO_LIMIT = "missing"


def process_kind(kind: int, centre: int) -> Qualifier | None:
    is_local_to_ncep = FIRST_LOCAL_CODE <= kind < MISSING and table_owner(centre) == NCEP
    label = _KINDS.get(kind) or LATER_KINDS.get(kind)
    if is_local_to_ncep or label:
        effect = Effect.BLENDS if kind in _KINDS_OF_THE_QUANTITY else Effect.DEPARTS
        return Qualifier(label or f"kind{kind}", f"kind={kind}", additive=kind in LATER_KINDS, effect=effect)
    return None


def derived(part: bytes, centre: int) -> Qualifier:
    """A statistic over all members of an ensemble."""
    statistic = part[0]
    label = _DERIVED.get(statistic, f"derived{statistic}")
    effects = _DERIVED_EFFECTS_AT_NCEP if table_owner(centre) == NCEP else _DERIVED_EFFECTS
    effect = effects.get(statistic, Effect.DEPARTS)
    return Qualifier(label, f"derived={statistic}", additive=statistic == _ENSEMBLE_MEAN, effect=effect)


def cluster(part: bytes, centre: int) -> Qualifier:
    """A statistic over one cluster of an ensemble's members."""
    statistic = derived(part, centre)
    number = part[2]
    label = f"{statistic.label}_cluster{number}"
    return Qualifier(label, f"{statistic.code} cluster={number}", effect=statistic.effect)


def probability(part: bytes, centre: int) -> Qualifier:
    part = part[-13:]  # the form for large ensembles has five more octets in front
    number = part[0]
    kind = part[2]
    lower = _limit(part, 4)
    upper = _limit(part, 9)
    if kind in _EVENTS_WITH_ONE_LIMIT:  # it may stand in either place
        if lower == _NO_LIMIT:
            lower = upper
        elif upper == _NO_LIMIT:
            upper = lower
    pattern = _EVENTS.get(kind, f"type{kind}_{number}_{{lower}}_{{upper}}")
    event = pattern.format(lower=lower, upper=upper)
    return Qualifier(f"prob_{event}", f"probability={event}", "%")


def percentile(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"p{part[0]}", f"percentile={part[0]}", effect=Effect.BLENDS)


def quantile(part: bytes, centre: int) -> Qualifier:
    total = unsigned(part, 1, 2)
    number = unsigned(part, 3, 2)
    return Qualifier(f"quantile_{number}_of_{total}", f"quantile={number}/{total}", effect=Effect.BLENDS)


def spatial(part: bytes, centre: int) -> Qualifier:
    """A statistic over the area around each point."""
    label = f"area_{process_label(part[0])}"
    return Qualifier(label, f"spatial={part.hex()}", effect=effect_of(part[0], centre))


def constituent(part: bytes, centre: int) -> Qualifier:
    number = unsigned(part, 1, 2)
    return Qualifier(_CONSTITUENTS.get(number, f"constituent{number}"), f"constituent={number}", additive=True)


def source_or_sink(part: bytes, centre: int) -> Qualifier | None:
    source = part[0]
    if source == MISSING:
        return None
    return Qualifier(f"source{source}", f"source={source}", additive=True)


def size(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "size", "um", exponent=6)


def wavelength(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "wavelength", "nm", exponent=9)


def wave_period(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "period", "s", exponent=0)


def distribution(part: bytes, centre: int) -> Qualifier:
    """One mode of a distribution of particles."""
    mode = unsigned(part, 3, 2)
    return Qualifier(f"mode{mode}", opaque(part, centre).code, additive=True)


def tile(part: bytes, centre: int) -> Qualifier:
    """One kind of land cover within each grid box."""
    classification = part[0]
    index = part[3]
    attribute = part[5]
    code = f"tile={classification}/{index}/{attribute}"
    return Qualifier(f"tile{index}_{attribute}", code, additive=True, effect=Effect.PICKS)


def post_processing(part: bytes, centre: int) -> Qualifier:
    kind = part[4]
    return Qualifier(f"post{kind}", f"post={part.hex()}", additive=True, effect=Effect.PICKS)


def inner_range(part: bytes, centre: int) -> Qualifier:
    """A time range within another, such as the daily maxima of which a monthly mean is taken."""
    statistic = part[0]
    unit = part[2]
    length = f"{unsigned(part, 4, 4)}{_TIME_UNITS[unit]}_" if unit in _TIME_UNITS else ""
    return Qualifier(f"of_{length}{process_label(statistic)}", f"within={part.hex()}", process=statistic)


def opaque(part: bytes, centre: int) -> Qualifier:
    """Tell fields apart by a digest of octets that are not understood."""
    digest = hashlib.sha256(part).hexdigest()
    return Qualifier(digest[:8], f"octets={digest[:32]}", effect=Effect.BLENDS)


def _interval(part: bytes, what: str, unit: str, exponent: int) -> Qualifier | None:
    """A range of sizes, wavelengths or periods. `exponent` is the power of ten from the file's unit to `unit`."""
    kind = part[0]
    if kind == MISSING:
        return None
    pattern = _INTERVALS.get(kind, f"type{kind}_{{0}}_{{1}}")
    limits = pattern.format(_limit(part, 2, exponent), _limit(part, 7, exponent))
    return Qualifier(f"{what}_{limits}{unit}", f"{what}={limits}", additive=True)


def _limit(part: bytes, octet: int, exponent: int = 0) -> str:
    value = scaled(part, octet)
    return _NO_LIMIT if value is None else number_label(value, exponent)
