"""Guesses what the user meant by a name that matches nothing."""

import re

from gpudecode.phrases import brief_list
from gpudecode.products.derived import formulas_named
from gpudecode.request.conversion import Conversion
from gpudecode.sources.selection import Inventory

_WINDOW = re.compile(r"_([0-9]+(?:h|min))(?=_|$)")
_FULL_NAME = "Give the full name of a variable that has members: precipitation_3h, not APCP or precipitation_3h_mean"


def hints_for(conversion: Conversion, inventory: Inventory) -> list[str]:
    """A line on the likeliest slip in the names that the user gave, or none."""
    unknown = [name for name in conversion.asked_names if name not in inventory.variable]
    hint = (
        _of_formulas(unknown, conversion) or _of_amounts(unknown, conversion, inventory) or _of_case(unknown, inventory)
    )
    if hint:
        return [hint]
    has_a_wrong_name = unknown or conversion.derivation.probability or not conversion.asked_names
    return [_FULL_NAME] if conversion.derivation.reduces and has_a_wrong_name else []


def choosing_flags(conversion: Conversion) -> str:
    """Those flags that choose the variables of this output and that were given, as a hint names them."""
    given = {"--variable": conversion.selection.variable, "--probability": conversion.derivation.probability}
    return " and ".join(flag for flag, terms in given.items() if terms)


def _of_formulas(unknown: list[str], conversion: Conversion) -> str | None:
    if conversion.derivation.height:  # whose results have names like those of formulas
        return None
    for name in unknown:
        for formula in formulas_named(name):
            if formula not in conversion.derivation.derive:
                return f"{name} is computed only with --derive {formula}"
    return None


def _of_amounts(unknown: list[str], conversion: Conversion, inventory: Inventory) -> str | None:
    has_accumulations = any(name.endswith("_accum") for name in inventory.variable)
    amounts = [name for name in unknown if _WINDOW.search(name) or name.startswith(("precip", "rain"))]
    if not (amounts and has_accumulations) or conversion.derivation.accumulate:
        return None
    window = next(filter(None, map(_WINDOW.search, amounts)), None)
    length = window[1] if window else "3h"
    return f"Amounts such as precipitation_{length} exist only with --accumulate {length}"


def _of_case(unknown: list[str], inventory: Inventory) -> str | None:
    known = inventory.all_names()
    in_other_case = {name.lower() for name in unknown if name not in known}
    meant = sorted(name for name in known if name.lower() in in_other_case)
    return f"Names keep their case: write {brief_list(meant)}" if meant else None
