"""Reads a layer of GeoJSON, a Shapefile or a GeoPackage, with pyogrio and shapely."""

import os
import warnings
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import UsageError, encodable
from gpudecode.phrases import brief_list, size_label
from gpudecode.sites.encodings import looks_japanese
from gpudecode.storage.urls import local_path
from gpudecode.system import refuse_foreign_path
from gpudecode.tuning import as_if_absent

MOST_BYTES = 2 << 30
MOST_FEATURES = 1_000_000

_ENDINGS = (".geojson", ".json", ".shp", ".zip", ".gpkg")
_AS_BYTES = "ISO-8859-1"  # in which every byte is a letter, so that the text can be decoded here
_CUT = 2  # at most so many names follow a path: a layer and a column


class Layer(NamedTuple):
    """The features of a file."""

    path: str
    shapes: NDArray[Any]  # of shapely; None where a feature has none, or one that cannot be built
    numbers: list[int]  # of the features, for messages and as names of last resort
    columns: dict[str, list[str]]  # the text of each property; empty where it is not given
    label_columns: list[str]  # those of text, and then those of whole numbers
    chosen_column: str  # as the user has named it behind the path; empty if not
    crs: Any  # of pyproj; None for plain latitudes and longitudes
    notices: list[str]

    def in_degrees(self, shapes: NDArray[Any]) -> NDArray[Any]:
        """Shapes in the layer's coordinates, as longitudes and latitudes. An edge keeps its course."""
        if self.crs is None:
            return shapes
        import pyproj
        import shapely

        longest_edge = 1 if self.crs.is_geographic else 5000 / self.crs.axis_info[0].unit_conversion_factor
        try:
            transformer = pyproj.Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)
        except pyproj.exceptions.ProjError:
            raise UsageError(
                f"{self.path}: its CRS, {self.crs.name}, does not say where on the earth it lies"
            ) from None
        corners = shapely.bounds(shapes).reshape(-1, 2)
        if not np.isfinite(np.fromiter(transformer.itransform(corners.tolist()), (float, 2))).any():
            raise UsageError(f"{self.path}: its coordinates do not lie on the earth in its CRS, {self.crs.name}")
        moved: NDArray[Any] = shapely.transform(
            shapely.segmentize(shapes, max(longest_edge, np.ptp(corners, axis=0).max() / 1e4)),
            lambda xy: np.column_stack(transformer.transform(*xy.T)),
        )
        return moved


def read_layer(given: str, option: str) -> Layer:
    """The features of `PATH`, `PATH#LAYER`, `PATH#COLUMN` or `PATH#LAYER#COLUMN`. Raises UsageError."""
    if not (find_spec("shapely") and find_spec("pyogrio")):
        raise UsageError(f"{option} needs shapely and pyogrio: install the areas extra, or pip install shapely pyogrio")
    with as_if_absent("geopandas", "pandas", "pyarrow", "pyproj"):
        import pyogrio.errors
    import shapely

    path, names = split_path(given)
    _check_file(path, option)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL warns of the shapes that are refused by name later
            about, numbers, binary, cells = _read(path, names)
            shapes = shapely.force_2d(shapely.from_wkb(binary, on_invalid="ignore"))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
        cause = str(error).partition("; It might help")[0]
        raise UsageError(f"{path} cannot be read as GeoJSON, a Shapefile or a GeoPackage: {cause}") from None

    titles, *texts = _decoded([list(about["fields"]), *(list(map(_text_of, column)) for column in cells)])
    if names[1:] or (names and names[0] not in titles):
        raise UsageError(f"{path} has no layer or column {names[-1]!r}. Its columns are {brief_list(titles, 30)}")
    crs, notices = _crs_of(about["crs"], shapes, path)
    kinds = {title: column.dtype.kind for title, column in zip(titles, cells, strict=True)}
    label_columns = [title for wanted in "Oi" for title, kind in kinds.items() if kind == wanted]
    columns = dict(zip(titles, texts, strict=True))
    has_own_ids = path.lower().endswith("json") and numbers != list(range(1, len(numbers) + 1))
    if has_own_ids:
        columns.setdefault("id", list(map(str, numbers)))
    return Layer(path, shapes, numbers, columns, label_columns, "".join(names), crs, notices)


def split_path(given: str) -> tuple[str, list[str]]:
    """A path, and the names behind its `#`. A file whose own name has that sign is found too."""
    given = os.path.expanduser(given)
    for cuts in range(_CUT + 1):
        path, *names = given.rsplit("#", cuts)
        if os.path.exists(path):
            return path, names
    return given, []


def _check_file(path: str, option: str) -> None:
    if not os.path.isfile(path):
        refuse_foreign_path(path)
        raise UsageError(
            f"{option}: there is no file {path}" if local_path(path) else f"{option} takes a file on this machine"
        )
    if not path.lower().endswith(_ENDINGS):
        raise UsageError(f"{path}: {option} reads files that end in {', '.join(_ENDINGS)}")
    if os.path.getsize(path) > MOST_BYTES:
        raise UsageError(f"{path} is larger than {size_label(MOST_BYTES)}, the most that {option} reads")


def _read(path: str, names: list[str]) -> tuple[dict[str, Any], list[int], NDArray[Any], list[NDArray[Any]]]:
    """What pyogrio gives. The name of a layer is taken out of `names`."""
    from pyogrio import list_layers, raw

    absolute = os.path.abspath(path)
    options: dict[str, Any] = {"max_features": MOST_FEATURES + 1, "return_fids": True, "datetime_as_string": True}
    if path.lower().endswith((".gpkg", ".zip")):
        layers = [str(name) for name, kind in list_layers(absolute) if kind]
        if names and names[0] in layers:
            layers = [names.pop(0)]
        if len(layers) > 1:
            raise UsageError(f"{path} has the layers {brief_list(layers)}; choose one, as in '{path}#{layers[0]}'")
        options["layer"] = layers[0] if layers else None
    try:
        about, ids, binary, cells = raw.read(absolute, **options)
    except UnicodeDecodeError:
        about, ids, binary, cells = raw.read(absolute, encoding=_AS_BYTES, **options)
    if binary is None or not len(binary):
        raise UsageError(f"{path} has no shapes")
    if len(binary) > MOST_FEATURES:
        raise UsageError(f"{path} has more than {MOST_FEATURES:,} features")
    counts_from_0 = np.array_equal(ids, np.arange(len(ids)))
    return about, (ids + counts_from_0).tolist(), binary, cells


def _text_of(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return "" if cell is None else str(cell)


def _decoded(lists: list[list[str]]) -> list[list[str]]:
    """Texts in their true encoding. GDAL takes a Shapefile that states none for Latin-1, and Japan's are Shift-JIS."""
    for encoding in ("utf-8", "cp932"):
        with suppress(UnicodeError):
            decoded = [[text.encode(_AS_BYTES).decode(encoding) for text in texts] for texts in lists]
            if encoding == "utf-8" or looks_japanese(" ".join(text for texts in decoded for text in texts)):
                lists = decoded
                break
    return [[encodable(text).strip() for text in texts] for texts in lists]


def _crs_of(stated: str | None, shapes: NDArray[Any], path: str) -> tuple[Any, list[str]]:
    import shapely

    crs = None
    if stated not in (None, "EPSG:4326", "EPSG:4979"):
        import pyproj

        crs = pyproj.CRS(stated)
        if crs.name.startswith("Undefined"):  # as a GeoPackage says that it has none
            crs = stated = None
    if crs is None or crs.is_geographic:
        x, y = abs(shapely.get_coordinates(shapes)).T
        if not (x.max(initial=0) <= 540 and y.max(initial=0) <= 90 + 1e-6):
            cause = "its CRS has degrees" if stated else "it states no CRS, as a Shapefile does in its .prj file"
            raise UsageError(f"{path}: {cause}, and its coordinates are no longitudes and latitudes, in that order")
    return crs, [] if stated else [f"{path} states no CRS, so its coordinates are taken for longitudes and latitudes"]
