"""Packed stores and indexes: how to make and open each, and files that are awkward to keep packed."""

from datetime import timedelta

import icechunk
import numpy as np
import xarray as xr

import gpudecode
from gpudecode.jobs.index import index
from gpudecode.report import Observer
from gpudecode.request.request import Request
from tests.support import messages as m
from tests.support import packer

KINDS = ["zarr", "icechunk"]
THIRDS = [n % 3 > 0 for n in range(12)]
HALVES = [n % 2 > 0 for n in range(12)]


def make(sources, output, **options):
    """Makes or updates a packed store or an index, by the ending of its name. Returns the report."""
    if not str(output).endswith(".icechunk"):
        return gpudecode.run(sources, output, compression="grib", **options)
    observer = Observer()
    index(Request.for_index(sources, str(output), options), observer)
    return observer.report


def repository(output):
    """An index as Icechunk's own manual opens it, with access to the local folders that it names."""
    storage = icechunk.local_filesystem_storage(str(output))
    prefixes = icechunk.Repository.fetch_config(storage).virtual_chunk_containers
    access = dict.fromkeys(prefixes, getattr(icechunk.credentials, "LocalFileSystemAccess", None))
    return icechunk.Repository.open(storage, authorize_virtual_chunk_access=access)


def for_xarray(output):
    """The store and the options with which stock xarray opens either."""
    if str(output).endswith(".icechunk"):
        return repository(output).readonly_session("main").store, {"consolidated": False}
    return output, {}


def stock_tree(output, chunks=None):
    store, options = for_xarray(output)
    return xr.open_datatree(store, engine="zarr", chunks=chunks, **options)


def commits(output):
    """The number of commits on main, without the one that Icechunk begins with."""
    return len(list(repository(output).ancestry(branch="main"))) - 1


def sharing(present, *, day=0, steps=(0, 1, 2), start=0):
    """A message whose fields share the bitmap of the first, and the values of each step."""
    cases = [packer.masked(packer.jma([start + 20 * step + n for n in range(sum(present))]), present) for step in steps]
    fields = [
        m.field(m.product(time=step), case, indicator=None if step == steps[0] else m.AS_BEFORE)
        for step, case in zip(steps, cases, strict=True)
    ]
    values = np.array([case.expected for case in cases], np.float32).reshape(-1, m.ROWS, m.COLUMNS)
    return m.message(*fields, init=m.INIT + timedelta(days=day)), values


def scanned_as(scan, values, present, step):
    """A message that lists a map, given from north to south and from west to east, in this scanning order."""
    lines, marks = np.array(values), np.reshape(present, np.shape(values))
    first, last = [40, 130], [38, 133]
    if scan & 0x40:
        lines, marks, first[0], last[0] = lines[::-1], marks[::-1], last[0], first[0]
    if scan & 0x80:
        lines, marks, first[1], last[1] = lines[:, ::-1], marks[:, ::-1], last[1], first[1]
    lines, marks = (lines.T.copy(), marks.T.copy()) if scan & 0x20 else (lines.copy(), marks.copy())
    if scan & 0x10:
        lines[1::2], marks[1::2] = lines[1::2, ::-1].copy(), marks[1::2, ::-1].copy()
    case = packer.masked(packer.simple(lines[marks].tolist(), 12), marks.ravel())
    return m.message(m.field(m.product(time=step), case), grid=m.latlon(first=first, last=last, scan=scan))
