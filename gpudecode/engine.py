"""The xarray engine `gpudecode`. xarray imports this whenever it lists its engines, so it loads little."""

import os
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from gpudecode.errors import UsageError
from gpudecode.version import FORMAT_VERSION

_DECODING = (
    "drop_variables",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
    "mask_and_scale",
    "use_cftime",
    "concat_characters",
)


class GribBackend(BackendEntrypoint):
    """What xarray calls for `engine="gpudecode"`."""

    description = "Open GRIB files lazily, with the layout of gpudecode's Zarr stores"
    supports_groups = True
    open_dataset_parameters = ("filename_or_obj", *_DECODING)

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and os.fspath(filename_or_obj).endswith((".grib2", ".grb2", "_grib2.bin"))

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        backend: str = "auto",
        storage_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """One group. `options` are xarray's for decoding, and those of `gpudecode.run` that choose or compute."""
        options |= {"drop_variables": drop_variables, "backend": backend, "storage_options": storage_options}
        groups = self.open_groups_as_dict(filename_or_obj, group=group, **options)
        if len(groups) > 2:
            names = ", ".join(name[1:] for name in groups if name != "/")
            raise UsageError(f"there are several groups; pass one of {names} as group=, or use xarray.open_datatree")
        return list(groups.values())[-1]

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, xr.Dataset]:
        from gpudecode.request.request import StreamOptions, check_names
        from gpudecode.sinks.cf import root_attributes
        from gpudecode.view.lazy import open_groups

        if hasattr(filename_or_obj, "read") or isinstance(filename_or_obj, bytes | memoryview):
            raise UsageError("the gpudecode engine takes a path, URL or glob, not an open file; pass storage_options")
        decoding = {name: options.pop(name) for name in _DECODING if name in options}
        check_names(options, StreamOptions.__annotations__, "open_dataset")
        opened = open_groups(filename_or_obj, options)
        opened.tell()

        decoded = {f"/{name}": _decoded(dataset, decoding) for name, dataset in opened.datasets.items()}
        if (options.get("group") or "").strip("/"):
            (dataset,) = decoded.values()
            return {"/": dataset}
        return {"/": xr.Dataset(attrs=root_attributes(opened.datasets, FORMAT_VERSION)), **decoded}

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        return xr.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))


class _UniquelyNamed(xr.Variable):
    """A variable whose Dask array gets a name of its own.

    xarray names the array by the path and its time of modification, which a corrected file in a folder or a bucket
    does not change. Dask would then answer from an earlier array that is still in memory.
    """

    __slots__ = ()

    def chunk(self, *arguments: Any, **options: Any) -> Any:
        for_dask = options.get("from_array_kwargs") or {}
        if for_dask.get("name"):
            options["from_array_kwargs"] = for_dask | {"name": f"{for_dask['name']}{uuid.uuid4().hex}"}
        return xr.Variable(self.dims, self._data, self.attrs, self.encoding).chunk(*arguments, **options)


def _decoded(dataset: xr.Dataset, decoding: Mapping[str, Any]) -> xr.Dataset:
    """A group, decoded by CF's conventions."""
    dataset = xr.decode_cf(dataset, **decoding)
    variables = {
        name: _UniquelyNamed(variable.dims, variable._data, variable.attrs, variable.encoding)
        for name, variable in dataset.variables.items()
        if name not in dataset.indexes
    }
    return dataset.assign(variables)
