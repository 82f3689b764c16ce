"""Variables made from their codes, by way of a message, and what ecCodes says of the same message."""

import csv
from datetime import timedelta
from importlib.resources import files

import eccodes

from tests.support import messages as m

NCEP, NDFD, JMA, CANADA, DWD, ECMWF, MRMS = 7, 8, 34, 54, 78, 98, 161


def message(code, *processes, centre=JMA, level=(1,), to=(), template=(0, 8), before=b"", after=b"", kind=2):
    """`processes` run from the outermost time range inwards. `template` is at an instant, then over an interval."""
    if processes:
        after += m.interval(m.INIT + timedelta(hours=1), *(m.time_range(process) for process in processes))
    number = template[1] if processes else template[0]
    definition = m.product(number, code[1:], level=level, to=to, before=before, after=after, process=(kind, 0, 0))
    return m.message(m.field(definition), centre=centre, discipline=code[0])


def variable_in(data):
    (field,), _, _ = m.scan_bytes(data)
    return field.product.variable


def variable(code, *processes, **options):
    return variable_in(message(code, *processes, **options))


def derived(statistic):
    """The options for a statistic over an ensemble."""
    return {"template": (2, 12), "after": bytes([statistic, 21])}


PROBABILITY = {"template": (5, 9), "after": bytes([0, 1, 1]) + m.scaled(0, 1) * 2}


def eccodes_keys(data, *keys):
    handle = eccodes.codes_new_from_message(data)
    values = [eccodes.codes_get(handle, key) for key in keys]
    eccodes.codes_release(handle)
    return values


def table(name):
    """A table's rows, with `centre` as a number or None, and `code` added."""
    lines = files("gpudecode.grib").joinpath(name).read_text("utf-8").splitlines()
    rows = list(csv.DictReader((line for line in lines if line[0] != "#"), delimiter="\t", quoting=csv.QUOTE_NONE))
    for row in rows:
        row["centre"] = int(row["centre"]) if row["centre"] else None
        row["code"] = (int(row["discipline"]), int(row["category"]), int(row["number"]))
    return rows
