"""The options that decide what an output holds. They are stored with it, and hold for as long as it does."""

import glob
import hashlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta, tzinfo
from functools import cached_property
from typing import Any, TypedDict

from gpudecode.errors import UsageError
from gpudecode.grib.coordinates.unstructured import LATITUDE_CODE, LONGITUDE_CODE
from gpudecode.grib.field import Field
from gpudecode.grib.geometry import Geometry
from gpudecode.grib.grid import UNSTRUCTURED, Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.kinship import can_be_turned, partner_of, recoded
from gpudecode.grib.variable import Variable
from gpudecode.model.codec import PACKED
from gpudecode.model.layout import Group
from gpudecode.phrases import flag_of
from gpudecode.products.derived import Derived
from gpudecode.products.extraction import BoundingBox, Extraction
from gpudecode.products.formulas import FORMULAS, inputs_of
from gpudecode.products.heights import Role, results_of, role_of
from gpudecode.products.neighbourhood import check_has_neighbourhoods, neighbourhood_name
from gpudecode.products.regridding import Spacing
from gpudecode.request.chunks import parse_chunks
from gpudecode.request.derivation import Derivation
from gpudecode.request.extracting import Wanted, extraction_for
from gpudecode.request.labelling import Labelling
from gpudecode.request.places import (
    Interpolation,
    parse_areas,
    parse_bbox,
    parse_interpolation,
    parse_sites,
    parse_spacing,
)
from gpudecode.request.timing import Timing
from gpudecode.sinks.formats import FORMATS
from gpudecode.sinks.protocol import Sink
from gpudecode.sinks.shapes import ChunkSizes, is_of_one_field
from gpudecode.sites import Site
from gpudecode.sites.areas import Areas
from gpudecode.sources.listing import as_patterns
from gpudecode.sources.selection import Selection
from gpudecode.zones import parse_timezone

# The first of each is the default.
COMPRESSIONS = ("fast", "small", "none", PACKED)


class FieldOptions(TypedDict, total=False):
    """The keyword arguments that choose fields, and a region of them, and say how they are labelled."""

    variable: Any
    level: Any
    member: Any
    lead_time: Any
    init_time: Any
    model: Any
    bbox: Any
    plain_as_control: bool
    join_codes: bool
    join_models: bool


class ContentOptions(FieldOptions, total=False):
    """The keyword arguments that decide which values an output has."""

    group: str | None
    points: Any
    areas: Any
    neighbourhood: Any
    height: Any
    interpolate: str | None
    accumulate: Any
    ensemble: Any
    probability: Any
    keep_members: bool
    earth_winds: bool
    derive: Any
    units: Any
    regrid: Any
    timezone: str | tzinfo | None


class TimeOptions(TypedDict, total=False):
    """The keyword arguments that work along valid time, for outputs that are written whole or read lazily."""

    latest: bool
    valid_time: Any
    every: Any
    daily: Any
    prefer: Any


class EncodingOptions(TypedDict, total=False):
    """The keyword arguments that decide how the values are stored."""

    format: str | None
    chunks: Any
    compression: str | None


@dataclass(frozen=True)
class Conversion:
    """What is made of the sources: which fields, which part of the grid, what is derived, and in which format."""

    format: str
    selection: Selection
    group: str  # the one group to take, as `inspect` names it; empty for all
    labelling: Labelling
    derivation: Derivation
    timing: Timing
    bbox: BoundingBox | None
    sites: tuple[Site, ...]
    areas: Areas | None
    regrid: Spacing | None
    interpolate: Interpolation
    timezone: str  # as `parse_timezone` spells it; empty for UTC
    chunks: ChunkSizes
    compression: str
    grid: tuple[str, ...] = ()  # the files of --grid. They are not described, as an output keeps the coordinates
    mirror: str = field(default="", repr=False)  # the root of the public archives. It may hold secrets

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Conversion":
        """Parse options as a user gives them, or as `describe` has spelled them."""
        chosen = [f"--{name}" for name in ("bbox", "regrid", "points", "areas") if options.get(name) is not None]
        if len(chosen) > 1 and chosen != ["--bbox", "--regrid"]:
            raise UsageError(f"{chosen[0]} and {chosen[-1]} exclude each other")
        conversion = cls(
            interpolate=parse_interpolation(options.get("interpolate"), chosen[-1] if chosen else None),
            areas=parse_areas(options.get("areas")),
            bbox=parse_bbox(options.get("bbox")),
            sites=parse_sites(options.get("points")),
            mirror=_parse_mirror(options.get("mirror")),
            grid=tuple(as_patterns(options["grid"])) if options.get("grid") else (),
            regrid=parse_spacing(options.get("regrid")),
            timezone=parse_timezone(options.get("timezone")),
            format=_choice(options, "format", list(FORMATS)),
            chunks=parse_chunks(options.get("chunks")),
            selection=parse_selection(options),
            group=_group_name(options.get("group")),
            labelling=Labelling.parse(options),
            derivation=Derivation.parse(options),
            timing=Timing.parse(options),
            compression=_choice(options, "compression", COMPRESSIONS),
        )
        timing = conversion.timing
        if timing.prefer and not conversion.has_own_places:
            raise UsageError("--prefer needs places that the models have in common: give --points, --areas or --regrid")
        if timing.prefer and timing.daily and (conversion.takes_maximum or conversion.derivation.neighbourhood):
            raise UsageError(
                "--prefer with --daily cannot take a maximum over an area or a neighbourhood, as a day may need the "
                "grids of two models. Take one model at a time, with --model"
            )
        if conversion.chunks and not FORMATS[conversion.format].takes_chunks:
            raise UsageError(f"--chunks lays out Zarr and NetCDF, and has no meaning for {conversion.format}")
        if (conversion.sites or conversion.areas) and not FORMATS[conversion.format].takes_named_places:
            raise UsageError(f"a GeoTIFF holds maps, and {chosen[-1]} gives a table: write .csv, or draw it with plot")
        if conversion.keeps_fields_packed:
            _check_fields_stay_whole(conversion, chosen)
        return conversion

    def describe(self) -> dict[str, Any]:
        """The options that are set, by their public names, in the one spelling that equal options share."""
        options = {
            "format": self.format,
            **self.selection.describe(),
            "group": self.group,
            **self.labelling.describe(),
            **self.derivation.describe(),
            **self.timing.describe(),
            "bbox": ",".join(repr(edge).removesuffix(".0") for edge in self.bbox or ()),
            "points": [[site.name, site.latitude, site.longitude] for site in self.sites],
            "regrid": str(self.regrid or ""),
            "areas": self.areas and self.areas.attachment.name,
            "interpolate": str(self.interpolate) if self.has_own_places else None,
            "timezone": self.timezone if FORMATS[self.format].takes_timezone else None,
            "chunks": ",".join(f"{name}={size}" for name, size in self.chunks),
            "compression": self.compression,
        }
        return {name: value for name, value in options.items() if value}

    def differences(self, stored: "Conversion") -> list[str]:
        """A sentence for each option that differs from that of a stored output."""
        then = stored.describe()
        now = self.describe()
        sentences = [
            f"{flag_of(name)} was {_shown(then.get(name))}, and is now {_shown(now.get(name))}"
            for name in then | now
            if then.get(name) != now.get(name)
        ]
        if stored.areas and self.areas and stored.areas != self.areas:
            sentences.append("--areas is shown as a digest, which changes with the name or the shape of any area")
        for old, new in zip(stored.sites, self.sites, strict=False):
            if old != new:
                return [*sentences, f"the first site that differs was {_site(old)}, and is now {_site(new)}"]
        return sentences

    @cached_property
    def sink(self) -> Sink:
        return FORMATS[self.format].open_sink(self.compression, self.timezone)

    @property
    def keeps_fields_packed(self) -> bool:
        return self.compression == PACKED

    @property
    def has_own_places(self) -> bool:
        """Whether the places of the output are the same whatever the grid."""
        return bool(self.sites or self.areas or self.regrid)

    @property
    def needs_coordinates(self) -> bool:
        return bool(self.has_own_places or self.bbox)

    @property
    def named_places(self) -> tuple[Site, ...]:
        return self.areas.sites if self.areas else self.sites

    @property
    def takes_maximum(self) -> bool:
        return self.interpolate.method == "max"

    @property
    def pools(self) -> bool:
        """Whether the places are taken after the recipes."""
        return self.interpolate.pools or bool(self.derivation.neighbourhood)

    @property
    def loses_members(self) -> bool:
        """Whether there are statistics of members that the output may not hold as they came."""
        derivation = self.derivation
        changes_members = bool(derivation.units or derivation.height or self.pools)
        return derivation.reduces and (changes_members or not derivation.keep_members)

    def extraction(self, grid: Grid, *, has_caps: bool = True) -> Extraction | None:
        """What is taken from a grid; None if the box misses it. Raises UnplacedError."""
        for km in self.derivation.neighbourhood:
            check_has_neighbourhoods(geometry_of(grid), km)
        return extraction_for(grid, Wanted(self.bbox, self.sites, self.areas, self.regrid, self.interpolate), has_caps)

    def extraction_of(self, group: Group) -> Extraction:
        extraction = self.extraction(group.parsed_grid, has_caps=group.follows_kinds)
        assert extraction, "a grid that the box misses gets no group"
        return extraction

    def choose_shapes(self, group: Group) -> None:
        """Set the shapes of a group whose axes are complete."""
        grid = self.extraction_of(group).geometry.shape
        self.sink.choose_shapes(group, grid, self.chunks, steps_at_once=len(group.lead_time))

    def with_geometry(self, groups: Sequence[Group]) -> list[tuple[Group, Geometry]]:
        """Each group, with the geometry of what is taken from its grid."""
        return [(group, self.extraction_of(group).geometry) for group in groups]

    def selected_steps(self, lead_times: Iterable[int]) -> list[int]:
        """Those of some lead times, in seconds, that --lead-time lets through."""
        return [step for step in lead_times if self.selection.wants_label("lead_time", timedelta(seconds=step))]

    @property
    def asked_names(self) -> list[str]:
        """The variables that --variable and --probability name. Patterns are left out."""
        names = [*self.selection.variable, *(event.variable for event in self.derivation.probability)]
        return [name for name in dict.fromkeys(names) if not glob.has_magic(name)]

    def is_selected(self, name: str, variable: Variable) -> bool:
        """Whether --variable chooses a series. To choose a variable is to choose the series made from it."""
        return self.selection.wants_name(name) or self.selection.wants_variable(variable)

    def is_wanted(self, name: str, variable: Variable) -> bool:
        """Whether a series is chosen, or a probability is taken of it. What is made of it counts for it."""
        names = self.names_made_of(name, variable)
        has_probability = any(threshold.variable in names for threshold in self.derivation.probability)
        return has_probability or self.selection.wants_variable(variable) or any(map(self.selection.wants_name, names))

    def names_made_of(self, name: str, variable: Variable) -> list[str]:
        """The name of a series, and those that --neighbourhood and --daily could give to what they make of it."""
        names = [name, *(neighbourhood_name(name, km) for km in self.derivation.neighbourhood)]
        return names + [daily for each in names for daily in self.timing.daily_names(each, variable)]

    def selects_a_window_of(self, variable: Variable) -> bool:
        return any(map(self.selection.wants_name, self.derivation.windows_of(variable)))

    @property
    def turning_flag(self) -> str:
        """For messages about turned vectors: the flag that turns them when --earth-winds is not given."""
        return "--areas" if self.areas else "--regrid"

    def turns(self, grid: Grid) -> bool:
        """Whether the vectors on a grid are turned to east and north. --regrid and --areas leave no other axes."""
        return bool(self.derivation.earth_winds or self.regrid or self.areas) and geometry_of(grid).winds_follow_grid

    @property
    def takes_unstored_inputs(self) -> bool:
        """Whether a field may be needed though no array holds its step or its variable."""
        if self.derivation.height or (self.derivation.accumulate and self.selection.lead_time):
            return True
        takes_several_inputs = self.derivation.earth_winds or self.derivation.derive or self.regrid or self.areas
        return bool(takes_several_inputs and self.selection.variable)

    def needs(self, field: Field) -> bool:
        """Whether a field goes into the output: itself, or as an input of a window, a turning or a formula."""
        variable = field.product.variable
        is_coordinate = field.grid.template == UNSTRUCTURED and variable.code in (LATITUDE_CODE, LONGITUDE_CODE)
        if is_coordinate and self.needs_coordinates and not self.selection.names(variable):
            return False
        return self.needs_at_its_level(field) or bool(self.formulas_fed_by(field))

    def uses(self, field: Field) -> bool:
        """Whether a field goes into its own group, or into one of --height."""
        return self.needs(field) or self.role_for_heights(field) not in (None, Role.TERRAIN)

    def role_for_heights(self, field: Field) -> Role | None:
        """What a field does for the wanted results of --height, if anything. --level does not choose among them."""
        role = role_of(field, self.derivation.height) if self.derivation.height else None
        if role is None:
            return None
        selection = self.selection
        is_at_chosen_time = selection.init_time.has(field.init_time) and selection.wants_label(
            "lead_time", field.lead_time
        )
        is_of_chosen_member = field.member is None or selection.wants_label("member", field.member)
        is_chosen = is_at_chosen_time and is_of_chosen_member and selection.wants_model(field.product.model)
        return role if is_chosen and self.heights_fed_by(role, field) else None

    def heights_fed_by(self, role: Role, field: Field) -> list[Variable]:
        results = results_of(role, self.derivation.height, field.message.centre)
        return [variable for variable in results if self.is_wanted(variable.name, variable)]

    def needs_at_its_level(self, field: Field) -> bool:
        """Whether the output has something of a field at the field's own level."""
        if not self.selection:
            return True
        variable = field.product.variable
        if self._needs_as(field, variable):
            return True
        if any(FORMULAS[derived.formula].level is None for derived in self.formulas_fed_by(field)):
            return True
        partner = partner_of(variable.key)
        is_turned = partner is not None and self.turns(field.grid) and can_be_turned(variable.key)
        return bool(partner and is_turned and self._needs_as(field, recoded(field, partner.code)))

    def formulas_fed_by(self, field: Field) -> list[Derived]:
        """The wanted results of --derive that a field is an input of."""
        candidates = self.derivation.derived_from(field.product.variable)
        if not (candidates and self.selection.wants_label("lead_time", field.lead_time)):
            return []
        return [derived for derived in candidates if self.wants_derived(derived) and self._feeds(field, derived)]

    def selects_derived(self, derived: Derived) -> bool:
        """Whether --variable chooses a result of --derive: by a name of its own, or by that of its leading input."""
        return self.selection.wants_variable(derived.variable) or self.selection.wants_variable(derived.leader)

    def wants_derived(self, derived: Derived) -> bool:
        return self.selects_derived(derived) or self.is_wanted(derived.name, derived.variable)

    def wants_level_of(self, formula: str) -> bool:
        """Whether --level lets a formula through. Only a formula with a fixed level can be shut out."""
        level = FORMULAS[formula].level
        return level is None or self.selection.wants_label("level", level)

    def _feeds(self, field: Field, derived: Derived) -> bool:
        """Whether the result that a field goes into lies where the selection wants it."""
        level = FORMULAS[derived.formula].level
        if level is not None:
            inputs = inputs_of(derived.formula, derived.setting)
            if not any((given.code, given.level) == (field.product.variable.code, field.level) for given in inputs):
                return False
            field = replace(field, product=field.product._replace(level=field.product.level._replace(value=level)))
        variables = (derived.leader, derived.variable)
        is_named = any(variable.name in self.selection.variable for variable in variables)
        return any(self.selection.wants_place(field, variable, is_named=is_named) for variable in variables)

    def _needs_as(self, field: Field, variable: Variable) -> bool:
        """Whether a variable is wanted where the field lies, or a window of the variable at any step."""
        names = list(self.derivation.windows_of(variable))
        may_be_subtracted = self.timing.joins_runs and field.window
        if may_be_subtracted or self.selection.wants_label("lead_time", field.lead_time):
            names.append(variable.name)
        wanted = [name for name in names if self.is_wanted(name, variable)]
        if not wanted:
            return False
        wanted = [made for name in wanted for made in self.names_made_of(name, variable)]
        is_named = any(name in self.selection.variable for name in (variable.name, *wanted))
        return self.selection.wants_place(field, variable, is_named=is_named)


def parse_selection(options: Mapping[str, Any]) -> Selection:
    return Selection.parse(
        variable=options.get("variable"),
        level=options.get("level"),
        member=options.get("member"),
        lead_time=options.get("lead_time"),
        init_time=options.get("init_time"),
        model=options.get("model"),
    )


def _check_fields_stay_whole(conversion: Conversion, place_flags: list[str]) -> None:
    """Refuse the options that would have a packed field cut up."""
    reason = f"--compression {PACKED} copies each field whole, as one chunk of a Zarr store"
    if not FORMATS[conversion.format].takes_packed:
        raise UsageError(f"{reason}, and {conversion.format} holds values; choose another compression")
    for flag in place_flags:
        raise UsageError(f"{reason}, and {flag} would cut it. Leave out one of them; a packed store can be cut later")
    if not all(is_of_one_field(dimension, size) for dimension, size in conversion.chunks):
        raise UsageError(f"{reason}, and --chunks would cut or join them. Leave out one of them")


def _group_name(value: Any) -> str:
    """A group's name. xarray also writes it as a path."""
    name = "" if value is None else str(value).strip("/")
    if not isinstance(value, str | None) or not re.fullmatch(r"\w{0,64}", name):
        raise UsageError(f"--group takes the name of one group as inspect shows it, such as surface_2, not {value!r}")
    return name


def _choice(options: Mapping[str, Any], name: str, choices: Sequence[str]) -> str:
    value = options.get(name) or choices[0]
    if value not in choices:
        raise UsageError(f"--{name}: {value!r} is none of {', '.join(choices)}")
    return str(value)


def _site(site: Site) -> str:
    return f"{site.name!r} at {site.latitude:.10g}, {site.longitude:.10g}"


def _shown(value: Any) -> str:
    """The value of an option, short enough for a message."""
    if isinstance(value, list):
        digest = hashlib.sha256(json.dumps(value).encode()).hexdigest()[:6]
        return f"a list of {len(value)} ({digest})"
    if value is True:
        return "given"
    return str(value or "not given")


def _parse_mirror(value: Any) -> str:
    root, *others = as_patterns(value or "")
    if others:
        raise UsageError("--mirror takes one folder or URL")
    return root
