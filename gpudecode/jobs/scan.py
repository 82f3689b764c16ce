"""`gpudecode.scan`: the catalog of some sources."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from gpudecode.archive.intake import take_in
from gpudecode.errors import InputError, log_notice, warn_of
from gpudecode.grib.doubts import Doubts
from gpudecode.grib.field import Field
from gpudecode.layout.grouping import group_names_of, no_such_group
from gpudecode.model.layout import Group
from gpudecode.request.conversion import Conversion
from gpudecode.sources.catalog import Catalog
from gpudecode.sources.listing import Sources
from gpudecode.storage.options import Options, options_for


class Scan(NamedTuple):
    """A catalog, and what else its scan has to tell."""

    catalog: Catalog
    side_files: int  # that were passed over
    notices: list[str]
    archived_groups: Sequence[Group]


def scan(sources: Sources, *, storage_options: Options | None = None) -> Catalog:
    """Read the headers of files, folders or globs, local or remote. A packed store or an index gives its fields too.

    What cannot be read is named in a warning and in `Catalog.failures`. If that leaves no field at all,
    InputError is raised instead.

    sources           a path, a folder, a glob or a URL, or a list of them
    storage_options   for fsspec, such as {"anon": True}

    Example:
        catalog = gpudecode.scan("leps")
        fields = catalog.select(variable="temperature_1p5m", lead_time="3h").sorted()
    """
    catalog, _, notices, _ = read_catalog(sources, storage_options)
    if catalog.failures and not catalog:
        raise InputError(*catalog.failures)
    warn_of(catalog.failures)
    for notice in notices:
        log_notice(notice)
    Doubts().add(catalog).log()
    return catalog


def read_catalog(sources: Sources, storage_options: Options | None, conversion: Conversion | None = None) -> Scan:
    """Scan the sources. Unlike `scan`, this neither warns nor raises for a file that cannot be read."""
    intake = take_in(sources, options_for("source", storage_options or {}), conversion=conversion, decodes=False)
    listing = intake.listing
    fields: list[Field] = []
    failures = listing.failures + listing.unmatched
    side_files = listing.side_files
    for scanned in intake.scan(listing.files):
        fields += scanned.fields
        failures += scanned.failures
        side_files += scanned.side_files
    return Scan(Catalog(fields, failures), side_files, list(intake.notices), intake.groups)


def select_in_groups(scanned: Scan, options: Mapping[str, Any]) -> tuple[Catalog, Callable[[Field], str]]:
    """The fields that the options of `inspect` select, and a function that names the group of each."""
    catalog = scanned.catalog
    names = dict(zip(map(id, catalog), group_names_of(catalog, scanned.archived_groups), strict=True))
    selection = {name: value for name, value in options.items() if name not in ("group", "mirror")}
    chosen = options["group"]
    if catalog and chosen:
        if chosen not in names.values():
            raise no_such_group(chosen, names.values())
        catalog = Catalog([field for field in catalog if names[id(field)] == chosen], catalog.failures)
    return catalog.select(**selection) if catalog else catalog, lambda field: names[id(field)]
