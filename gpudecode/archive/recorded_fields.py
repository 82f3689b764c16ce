"""What a packed store and an index have in common as sources: their fields are given as their headers have them."""

from dataclasses import replace

from gpudecode.grib.field import Field
from gpudecode.grib.product import parse_product
from gpudecode.ledger.ledger import Ledger


def as_in_header(field: Field, ledger: Ledger) -> Field:
    """A field of a ledger, without the labels that the options of that output have given it."""
    if not ledger.conversion.labelling.changes_fields:
        return field
    return replace(field, product=parse_product(field.message, field.product.section))


def notices_of_labels(ledger: Ledger) -> list[str]:
    """A notice if the archive labels its fields otherwise than a job will that has no such option."""
    flags = [f"--{name.replace('_', '-')}" for name, is_set in ledger.conversion.labelling.describe().items() if is_set]
    if not flags:
        return []
    return [f"{ledger.store.name} was made with {' '.join(flags)}, which holds for its fields only where given again"]
