"""Shared by packed stores and indexes as sources: both deliver their fields labelled as in the GRIB headers."""

from dataclasses import replace

from gpudecode.grib.field import Field
from gpudecode.grib.product import parse_product
from gpudecode.ledger.ledger import Ledger
from gpudecode.phrases import flag_of


def as_in_header(field: Field, ledger: Ledger) -> Field:
    """A field of a ledger, without the labels that the options of that output have given it."""
    if not ledger.conversion.labelling.changes_fields:
        return field
    return replace(field, product=parse_product(field.message, field.product.section))


def notices_of_labels(ledger: Ledger) -> list[str]:
    """A notice if the archive was made with labelling options, since a job that reads it does not inherit them."""
    flags = [flag_of(name) for name, is_set in ledger.conversion.labelling.describe().items() if is_set]
    if not flags:
        return []
    remedy = "to get the same labels, give the same options"
    return [f"{ledger.store.name} was made with {' '.join(flags)}, which this job does not inherit; {remedy}"]
