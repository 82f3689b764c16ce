"""The parts of the product templates that set one variable apart from another of the same parameter.

Each function takes the part's own octets, so its first octet is number 1.
"""

import hashlib

from gpudecode.grib.labels import number_label
from gpudecode.grib.octets import is_missing, scaled, unsigned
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


def process_kind(kind: int, centre: int) -> Qualifier | None:
    local = FIRST_LOCAL_CODE <= kind < 255 and table_owner(centre) == NCEP
    return Qualifier(_KINDS.get(kind, f"kind{kind}"), f"kind={kind}") if local or kind in _KINDS else None


def derived(part: bytes, centre: int) -> Qualifier:
    units = "1" if part[0] in (3, 5) else None
    return Qualifier(_DERIVED.get(part[0], f"derived{part[0]}"), f"derived={part[0]}", units, part[0] == 0)


def cluster(part: bytes, centre: int) -> Qualifier:
    statistic = derived(part, centre)
    return Qualifier(f"{statistic.label}_cluster{part[2]}", f"{statistic.code} cluster={part[2]}")


def probability(part: bytes, centre: int) -> Qualifier:
    kind, lower, upper = part[2], _limit(part, 4), _limit(part, 9)
    pattern = _EVENTS.get(kind, f"type{kind}_{part[0]}_{{lower}}_{{upper}}")
    event = pattern.format(lower=lower, upper=upper)
    return Qualifier(f"prob_{event}", f"probability={event}", "%")


def percentile(part: bytes, centre: int) -> Qualifier:
    return Qualifier(f"p{part[0]}", f"percentile={part[0]}")


def quantile(part: bytes, centre: int) -> Qualifier:
    total, number = unsigned(part, 1, 2), unsigned(part, 3, 2)
    return Qualifier(f"quantile_{number}_of_{total}", f"quantile={number}/{total}")


def spatial(part: bytes, centre: int) -> Qualifier:
    label = f"area_{process_label(part[0], centre)}"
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
    if value is None and not is_missing(part, octet + 1, 4):  # a value without a factor is not scaled
        value = scaled(b"\0" + part[octet : octet + 4], 1)
    return "missing" if value is None else number_label(value, exponent)
