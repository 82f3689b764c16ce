"""Finds the coordinates of unstructured grids: in the files of --grid, and among the fields of the sources."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from uuid import UUID

import numpy as np

from gpudecode.archive.intake import take_in
from gpudecode.attachment import Attachment
from gpudecode.backends.dispatch import decode_batch, host_backend
from gpudecode.errors import Failure, InputError, UsageError
from gpudecode.grib.coordinates import unstructured
from gpudecode.grib.coordinates.unstructured import LATITUDE_CODE, LONGITUDE_CODE, GridName, as_coordinates, name_of
from gpudecode.grib.field import Field, failure
from gpudecode.grib.geometry import Floats
from gpudecode.grib.limits import MAX_LINE
from gpudecode.grib.tables import Code
from gpudecode.model.layout import Group
from gpudecode.phrases import brief_list
from gpudecode.sinks.formats import need_netcdf
from gpudecode.sources.scan import ScannedFile
from gpudecode.sources.table import grids_of
from gpudecode.storage.options import Options
from gpudecode.storage.urls import local_path
from gpudecode.system import memory_for_netcdf
from gpudecode.values.loading import load_all

_NETCDF_ENDINGS = (".nc", ".nc4")
_NETCDF_PREFIXES = {unstructured.CENTRES: "c", unstructured.VERTICES: "v", unstructured.EDGES: "e"}
_LIMITS = {LATITUDE_CODE: 90.01, LONGITUDE_CODE: 360.01}  # degrees, with room for the rounding of a packing


class GridCoordinates:
    """The coordinates that one scan knows, by grid name. Coordinates already in the output take precedence."""

    def __init__(self, groups: Sequence[Group], paths: Sequence[str], storage: Options) -> None:
        """`paths` are those of --grid. They are read only if a grid comes that the `groups` do not locate."""
        self._paths = paths
        self._storage = storage
        located = ((name_of(group.parsed_grid), group.coordinates) for group in reversed(groups))
        self.known: dict[GridName, Attachment] = {name: found for name, found in located if name and found}
        self.files: dict[GridName, set[str]] = defaultdict(set)  # that have fields on each grid
        self._given: set[GridName] = set()
        self._halves: dict[GridName, dict[Code, Floats]] = defaultdict(dict)

    def among(self, files: Iterable[ScannedFile], *, waits: bool) -> Iterator[ScannedFile]:
        """Collect coordinates as the files pass. With `waits`, delay the files while a grid lacks its coordinates."""
        held: list[ScannedFile] = []
        for scanned in files:
            failures = self._note(scanned)
            held.append(scanned._replace(failures=scanned.failures + failures) if failures else scanned)
            if not waits or self.files.keys() <= self.known.keys():
                yield from held
                held = []
        yield from held

    def notices(self, groups: Sequence[Group]) -> Iterator[str]:
        """Raises UsageError if --grid is for another grid than the sources have."""
        lacking = self.files.keys() - self.known.keys()
        if self._given and lacking and self._given.isdisjoint(self.files):
            given, wanted = (brief_list(sorted(map(str, names))) for names in (self._given, lacking))
            raise UsageError(f"--grid has the grid {given}, and the sources are on {wanted}")
        if self._paths and not (self.files or groups):
            yield "--grid changes nothing, as the sources have no unstructured grid"
        for group in groups:
            if not group.coordinates and name_of(group.parsed_grid) in self.known.keys() & self.files.keys():
                yield f"{group.name} was laid out without coordinates, and stays so. To get them, convert it anew"

    def _read_given_files(self) -> None:
        """Raises UsageError or InputError."""
        given = GridCoordinates([], (), self._storage)
        for path in self._paths:
            if path.lower().endswith(_NETCDF_ENDINGS):
                given.known |= _read_netcdf(path)
                continue
            intake = take_in([path], self._storage)
            failures = intake.listing.failures + intake.listing.unmatched
            for scanned in intake.scan(intake.listing.files):
                failures += scanned.failures + given._note(scanned)
            if failures:
                raise InputError(*failures)
        if not given.known:
            raise UsageError(
                f"--grid {brief_list(self._paths)} lacks the latitudes or the longitudes of an unstructured grid. "
                "Give ICON's NetCDF grid file, or both its CLAT and its CLON file"
            )
        self._given = set(given.known)
        self.known.update(given.known | self.known)

    def _note(self, scanned: ScannedFile) -> list[Failure]:
        names = set(filter(None, map(name_of, grids_of(scanned.fields))))
        for each in names:
            self.files[each].add(scanned.source.url)
        if self._paths and not self._given and names - self.known.keys():
            self._read_given_files()
        failures: list[Failure] = []
        for field in scanned.fields if names - self.known.keys() else ():
            name, code = name_of(field.grid), field.product.variable.code
            if name and code in _LIMITS and name not in self.known:
                try:
                    self._halves[name][code] = _degrees_in(field)
                except InputError as error:
                    failures += error.failures
                if len(self._halves[name]) == len(_LIMITS):
                    halves = self._halves.pop(name)
                    self.known[name] = as_coordinates(halves[LATITUDE_CODE], halves[LONGITUDE_CODE])
        return failures


def _degrees_in(field: Field) -> Floats:
    values = np.empty((1, field.grid.points))
    for fault in decode_batch(host_backend(), load_all([field]), values).values():
        raise InputError(failure(field, fault.cause))
    if (abs(values) > _LIMITS[field.product.variable.code]).any():
        raise InputError(failure(field, "its values are no degrees on the earth"))
    return values.ravel()


def _read_netcdf(path: str) -> dict[GridName, Attachment]:
    """The centres, vertices and edges in a grid file of ICON."""
    need_netcdf()
    import netCDF4

    local = local_path(path)
    if local is None:
        raise UsageError("--grid reads a NetCDF file only from this machine; fetch it first")
    found = {}
    try:
        with netCDF4.Dataset(local, memory=memory_for_netcdf(local)) as file:
            identity = str(UUID(str(getattr(file, "uuidOfHGrid", "")).strip()))
            for set_of_points, prefix in _NETCDF_PREFIXES.items():
                variables = [
                    file.variables[name] for name in (f"{prefix}lat", f"{prefix}lon") if name in file.variables
                ]
                if len(variables) == 2 and variables[0].size <= MAX_LINE:
                    is_in_degrees = str(getattr(variables[0], "units", "")).startswith("deg")
                    angles = np.array([np.ma.filled(each[:].astype(float), np.nan).ravel() for each in variables])
                    latitude, longitude = angles if is_in_degrees else np.degrees(angles)
                    if (abs(latitude) > _LIMITS[LATITUDE_CODE]).any():
                        raise UsageError(f"--grid {path}: {prefix}lat is not in its stated units, or radians")
                    found[GridName(identity, set_of_points, latitude.size)] = as_coordinates(latitude, longitude)
    except (OSError, RuntimeError) as error:
        raise InputError(Failure(path, None, getattr(error, "strerror", None) or str(error))) from None
    except ValueError:
        raise UsageError(f"--grid {path} is no grid file of ICON, which has clat, clon and a uuidOfHGrid") from None
    return found
