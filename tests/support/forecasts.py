"""Very small forecast files, and the fields of files and outputs in one form, so that they can be compared."""

from datetime import datetime, timedelta
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from gpudecode.samples import sections
from gpudecode.samples.packers import pack_simple
from gpudecode.samples.schema import (
    ACCUMULATION,
    GROUND,
    HOUR,
    ISOBARIC,
    LatLonGrid,
    Level,
    Model,
    Run,
    SampleField,
    Variable,
)
from tests.support.reference import open_store, read_expected

FIRST_RUN = datetime(2026, 7, 14)
RAIN = "precipitation_accum"
CODES = {"temperature": (0, 0, 0), "wind_u": (0, 2, 2), "wind_v": (0, 2, 3), RAIN: (0, 1, 8)}


class Slot(NamedTuple):
    variable: str
    run: int  # in days from FIRST_RUN
    step: int  # in hours
    member: int | None = None
    level: float | None = None


def forecast(
    run=0, steps=(1,), variables=("temperature", "wind_u"), members=(None,), levels=(None,), seed=0, shape=(3, 4)
):
    """One message, in which each field has values of its own. An ensemble has the members -1, 0 and 1."""
    model = Model(process=1, time_unit=HOUR, time_step=HOUR, pairs=int(members[0] is not None))
    start = Run(model, FIRST_RUN + timedelta(days=run), False, seed)
    grid = LatLonGrid(*shape, 40_000_000, 135_000_000, 10_000, 10_000)
    body = [sections.identification(start), sections.grid_definition(grid)]
    for step, name, member, level in product(steps, variables, members, levels):
        random = np.random.default_rng([seed, run, step, (member or 0) + 9, level or 0, *CODES[name]])
        values = random.integers(0, 256, shape).ravel() + 256 * step * (name == RAIN)
        packing, octets = pack_simple(values.astype(np.float32), 12)
        surface = Level(ISOBARIC, -2, level) if level else Level(GROUND)
        field = SampleField(Variable(name, surface, ACCUMULATION if name == RAIN else None), step * HOUR, member)
        body += [
            sections.product_definition(start, field, *CODES[name][1:]),
            sections.data_representation(packing),
            sections.no_bitmap(),
            sections.data(octets),
        ]
    content = b"".join(body) + sections.END
    return sections.indicator(0, 16 + len(content)) + content


def deliver(path, content=None, **description):
    """Writes a file, and returns its fields as ecCodes reads them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content or forecast(**description))
    return fields_in(path)


def fields_in(*paths):
    names = {code: name for name, code in CODES.items()}
    return {
        _slot(names[field.code], field.init_time, field.lead_time, field.member, field.level): field.values.ravel()
        for field in read_expected(paths)
    }


def hourly(fields):
    """The amounts of each hour whose ends are both there."""
    totals = {slot._replace(step=0): 0 for slot in fields} | fields
    return {
        slot._replace(variable="precipitation_1h"): values - totals[earlier]
        for slot, values in fields.items()
        if (earlier := slot._replace(step=slot.step - 1)) in totals
    }


def stored(output, **options):
    """The fields of a Zarr store or of Parquet files, as readers that know nothing of gpudecode see them."""
    return dict(in_zarr(output, **options) if str(output).endswith(".zarr") else _in_parquet(Path(output)))


def assert_holds(output, fields, **options):
    found = stored(output, **options)
    assert found.keys() == fields.keys()
    for slot, values in fields.items():
        np.testing.assert_array_equal(found[slot], values.astype(np.float32), str(slot))


def objects(output):
    """All that a reader sees of a local output."""
    paths = [path for path in output.rglob("*") if path.is_file() and "_gpudecode" not in path.parts]
    return {path.relative_to(output).as_posix(): path.read_bytes() for path in paths}


def data_objects(output):
    """The paths of the shards or tables."""
    return sorted(path for path in output.rglob("*") if path.is_file() and is_data(path.relative_to(output).as_posix()))


def is_data(key):
    return key.endswith(".parquet") or any(f"/{name}/c/" in key for name in CODES)


def _slot(name, init_time, lead_time, member, level):
    run = (np.datetime64(init_time, "s") - np.datetime64(FIRST_RUN)) // np.timedelta64(1, "D")
    return Slot(name, int(run), int(lead_time // np.timedelta64(1, "h")), member, level)


def in_zarr(output, **options):
    for dataset in open_store(output, **options).values():
        for name, array in dataset.data_vars.items():
            axes = array.dims[:-2]
            for index in np.argwhere(array.notnull().any(array.dims[-2:]).values) if axes else ():
                at = {axis: dataset[axis].values[place] for axis, place in zip(axes, index, strict=True)}
                slot = _slot(name, at["init_time"], at["lead_time"], at.get("member"), at.get("level"))
                yield slot, array.values[tuple(index)].ravel()


def _in_parquet(output):
    """A row that was written twice makes its field too long."""
    points, schemas = {}, {}
    for path in data_objects(output):
        table = pq.ParquetFile(path).read()
        assert schemas.setdefault(path.relative_to(output).parts[0], table.schema.names) == table.schema.names
        for row in table.to_pylist():
            times = row["init_time"].replace(tzinfo=None), np.timedelta64(row["lead_minutes"], "m")
            for name in table.schema.names[table.schema.names.index("longitude") + 1 :]:
                if row[name] is not None:
                    slot = _slot(name, *times, row.get("member"), row.get("level"))
                    points.setdefault(slot, []).append((-row["latitude"], row["longitude"], row[name]))
    return {slot: np.array([value for *_, value in sorted(found)], np.float32) for slot, found in points.items()}
