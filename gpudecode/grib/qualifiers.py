"""The parts of the product templates that set one variable apart from another of the same parameter.

Each function takes the part's own octets, so its first octet is number 1.
"""

import hashlib

from gpudecode.grib.labels import number_label
from gpudecode.grib.octets import scaled, unsigned
from gpudecode.grib.parameters import FIRST_LOCAL_CODE, NCEP, table_owner
from gpudecode.grib.variable import Qualifier, process_label

# Code table 4.3: the kinds of process whose fields are not the quantity itself.
_KINDS = {6: "forecast_error", 7: "analysis_error", 9: "climatology", 18: "difference"}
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
# Code table 4.9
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
_MISSING = "missing"


def process_kind(kind: int, centre: int) -> Qualifier | None:
    local = FIRST_LOCAL_CODE <= kind < 255 and table_owner(centre) == NCEP
    return Qualifier(_KINDS.get(kind, f"kind{kind}"), f"kind={kind}") if local or kind in _KINDS else None


def derived(part: bytes, centre: int) -> Qualifier:
    units = {3: "1", 5: "1", 10: ""}.get(part[0])
    return Qualifier(_DERIVED.get(part[0], f"derived{part[0]}"), f"derived={part[0]}", units, part[0] == 0)


def cluster(part: bytes, centre: int) -> Qualifier:
    statistic = derived(part, centre)
    return Qualifier(f"{statistic.label}_cluster{part[2]}", f"{statistic.code} cluster={part[2]}", statistic.units)


def probability(part: bytes, centre: int) -> Qualifier:
    part = part[-13:]
    kind, lower, upper = part[2], _limit(part, 4), _limit(part, 9)
    if kind in (0, 1, 3, 4) and _MISSING in (lower, upper):  # a single limit may stand in either place
        lower = upper = upper if lower == _MISSING else lower
    pattern = _EVENTS.get(kind, f"type{kind}_{part[0]}_{{lower}}_{{upper}}")
    event = pattern.format(lower=lower, upper=upper)
    return Qualifier(f"prob_{event}", f"probability={event}", "%")


def percentile(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"p{part[0]}", f"percentile={part[0]}")


def quantile(part: bytes, centre: int) -> Qualifier:
    total, number = unsigned(part, 1, 2), unsigned(part, 3, 2)
    return Qualifier(f"quantile_{number}_of_{total}", f"quantile={number}/{total}")


def spatial(part: bytes, centre: int) -> Qualifier:
    label = f"area_{process_label(part[0])}"
    return Qualifier(label, f"spatial={part.hex()}")


def constituent(part: bytes, centre: int) -> Qualifier:
    number = unsigned(part, 1, 2)
    return Qualifier(_CONSTITUENTS.get(number, f"constituent{number}"), f"constituent={number}", None, True)


def source_or_sink(part: bytes, centre: int) -> Qualifier | None:
    return None if part[0] == 255 else Qualifier(f"source{part[0]}", f"source={part[0]}", None, True)


def size(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "size", "um", 6)


def wavelength(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "wavelength", "nm", 9)


def wave_period(part: bytes, centre: int) -> Qualifier | None:
    return _interval(part, "period", "s", 0)


def distribution(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"mode{unsigned(part, 3, 2)}", opaque(part, centre).code, None, True)


def tile(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"tile{part[3]}_{part[5]}", f"tile={part[0]}/{part[3]}/{part[5]}", None, True)


def post_processing(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"post{part[4]}", f"post={part.hex()}", None, True)


def inner_range(part: bytes, centre: int) -> Qualifier:
    length = f"{unsigned(part, 4, 4)}{_TIME_UNITS[part[2]]}_" if part[2] in _TIME_UNITS else ""
    return Qualifier(f"of_{length}{process_label(part[0])}", f"within={part.hex()}")


def opaque(part: bytes, centre: int) -> Qualifier:
    """Octets that are not understood still tell fields apart."""
    digest = hashlib.sha256(part).hexdigest()
    return Qualifier(digest[:8], f"octets={digest[:32]}")


def _interval(part: bytes, what: str, unit: str, exponent: int) -> Qualifier | None:
    if part[0] == 255:
        return None
    pattern = _INTERVALS.get(part[0], f"type{part[0]}_{{0}}_{{1}}")
    limits = pattern.format(_limit(part, 2, exponent), _limit(part, 7, exponent))
    return Qualifier(f"{what}_{limits}{unit}", f"{what}={limits}", None, True)


def _limit(part: bytes, octet: int, exponent: int = 0) -> str:
    value = scaled(part, octet)
    return _MISSING if value is None else number_label(value, exponent)
