import json
from datetime import datetime, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import gpudecode
from gpudecode.samples import write_sample
from gpudecode.sinks import rows
from tests.support.command import spawn
from tests.support.corpus import corpus_file
from tests.support.reference import read_expected

KEYS = ["init_time", "valid_time", "lead_minutes", "member", "level", "latitude", "longitude"]
ORDER = [
    ("lead_minutes", "ascending"),
    ("member", "ascending"),
    ("level", "ascending"),
    ("latitude", "descending"),
    ("longitude", "ascending"),
]


def read(folder, file_format="parquet"):
    return ds.dataset(folder, format=file_format).to_table().sort_by(ORDER)


@pytest.fixture(scope="module")
def leps(sample, tmp_path_factory):
    """A Parquet output, and ecCodes' temperatures of member -3 at 3 h with their latitudes."""
    files, output = sample("leps", (0, 3)), tmp_path_factory.mktemp("tables") / "out.parquet"
    assert gpudecode.run(files, output).ok
    (field,) = [f for f in read_expected(files[1]) if (f.code, f.member) == ((0, 0, 0), -3)]
    present = ~np.isnan(field.values)
    latitudes = np.broadcast_to(np.linspace(47.6, 22.4, 127)[:, None], present.shape)
    return output / "surface", field.values[present].astype(np.float32), latitudes[present]


def test_duckdb_reads_the_types_and_values(leps):
    folder, temperatures, latitudes = leps
    table = duckdb.sql(
        f"from '{folder}/**/*.parquet' where member = -3 and lead_minutes = 180 order by latitude desc, longitude"
    )
    types = dict(zip(table.columns, map(str, table.types), strict=True))
    assert table.columns[:7] == KEYS
    assert (types["valid_time"], types["member"], types["temperature_1p5m"]) == (
        "TIMESTAMP WITH TIME ZONE",
        "INTEGER",
        "FLOAT",
    )
    columns = table.select("temperature_1p5m, latitude").fetchnumpy()
    assert np.array_equal(columns["temperature_1p5m"], temperatures)
    assert np.allclose(columns["latitude"], latitudes, rtol=0, atol=1e-9)


def test_polars_reads_the_types_and_values(leps):
    folder, temperatures, _ = leps
    frame = pl.scan_parquet(f"{folder}/**/*.parquet").filter(member=-3, lead_minutes=180).collect()
    assert (frame.schema["init_time"], frame.schema["pressure_msl"]) == (pl.Datetime("us", "UTC"), pl.Float32)
    assert np.array_equal(frame["temperature_1p5m"].to_numpy(), temperatures)


def test_pandas_reads_the_types_and_values(leps):
    folder, temperatures, _ = leps
    frame = pd.read_parquet(folder.parent).query("member == -3 and lead_minutes == 180")
    assert set(frame.valid_time) == {pd.Timestamp("2026-07-14T15:00Z")}
    assert np.array_equal(frame.temperature_1p5m, temperatures)


@pytest.mark.parametrize(("compression", "codec"), [(None, "ZSTD"), ("small", "ZSTD"), ("none", "UNCOMPRESSED")])
def test_parquet_keeps_to_what_spark_and_trino_take(compression, codec, sample, tmp_path):
    output = tmp_path / "out.parquet"
    gpudecode.run(sample("gsm"), output, compression=compression, points=[("東京", 35.7, 139.7)])
    file = pq.read_metadata(next(output.glob("isobaric/*/*.parquet")))
    columns = [file.row_group(0).column(number) for number in range(file.num_columns)]
    assert {column.compression for column in columns} == {codec}
    encodings = {encoding for column in columns for encoding in column.encodings}
    assert encodings <= {"PLAIN", "RLE", "RLE_DICTIONARY"}
    types = {str(field.type) for field in file.schema.to_arrow_schema()}
    assert types == {"timestamp[us, tz=UTC]", "int32", "float", "double", "string"}
    assert {path.name for path in output.glob("[!_]*")} == {"isobaric", "isobaric_2", "surface"}  # both skip _names


def test_missing_is_null_and_never_nan(leps):
    table = read(leps[0])
    at_start = table.filter(ds.field("lead_minutes") == 0)
    assert (
        at_start["precipitation_accum"].null_count == at_start["level"].null_count == len(at_start) == 21 * len(leps[1])
    )
    assert not np.isnan(table["precipitation_accum"].drop_null().to_numpy()).any()


def test_units_windows_and_the_format_version_are_in_the_metadata(leps):
    file = pq.ParquetFile(next(leps[0].rglob("*.parquet")))
    assert file.schema_arrow.field("pressure_msl").metadata[b"units"] == b"Pa"
    assert file.schema_arrow.metadata[b"gpudecode_format_version"] == b"3"
    assert json.loads(file.metadata.metadata[b"gpudecode_window_minutes"])["surface"]["precipitation_accum"] == {
        "180": 180
    }


def test_statistics_let_a_reader_skip_by_time_member_and_latitude(sample, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_MAX_ROWS", 4096)
    gpudecode.run(sample("leps", (0, 3)), tmp_path / "out.parquet", variable="pressure_msl")
    fragments = list(ds.dataset(tmp_path / "out.parquet").get_fragments())

    def row_groups(condition=None):
        return sum(len(fragment.split_by_row_group(condition)) for fragment in fragments)

    assert row_groups(ds.field("valid_time") == pd.Timestamp("2026-07-14T15:00Z")) == row_groups() / 2
    assert row_groups(ds.field("member") == 4) == row_groups() / 21
    assert row_groups(ds.field("latitude") > 45) == row_groups() / 4


@pytest.mark.parametrize("compression", ["small", "none"])
def test_arrow_files_and_the_reader_hold_the_same_rows(leps, sample, tmp_path, compression):
    files, expected = sample("leps", (0, 3)), read(leps[0])
    gpudecode.run(files, tmp_path / "out.arrow", compression=compression)
    assert read(tmp_path / "out.arrow" / "surface", "arrow").equals(expected)
    assert gpudecode.to_arrow(files).read_all().sort_by(ORDER).equals(expected)


def test_stdout_carries_the_stream_and_nothing_else(leps, sample):
    process = spawn("run", *sample("leps", (0, 3)), "-o", "-", text=False)
    stdout, stderr = process.communicate()
    assert process.returncode == 0
    assert pa.ipc.open_stream(stdout).read_all().sort_by(ORDER).equals(read(leps[0]))
    assert b"wrote" in stderr


def test_a_stream_of_several_groups_names_the_group_of_each_row(sample):
    frame = gpudecode.to_arrow(sample("gsm"), variable="temperature*").read_pandas()
    counts = frame.groupby("group")[["temperature_2m", "temperature"]].count()
    assert counts.loc["surface"].tolist() == [37 * 72, 0]
    assert counts.temperature.sum() == sum(
        f.values.size for f in read_expected(sample("gsm")) if (f.code, f.level_type) == ((0, 0, 0), 100)
    )


@pytest.mark.parametrize("file_format", ["parquet", "arrow"])
def test_variables_from_different_files_share_rows_whether_they_come_together_or_later(file_format, sample, tmp_path):
    files = sample("lfm-terrain")
    gpudecode.run(files, together := tmp_path / f"a.{file_format}")
    for path in reversed(files):
        gpudecode.run(path, later := tmp_path / f"b.{file_format}")
    table = read(together, file_format)
    assert len(table) == 66 * 80
    assert [table[name].null_count for name in table.column_names[7:]] == [0] * 4
    assert read(later, file_format).equals(table)


def test_a_new_variable_gives_every_file_its_column(tmp_path):
    write_sample("leps", tmp_path / "in", lead_times=[timedelta(0)])
    gpudecode.run(tmp_path / "in", output := tmp_path / "out.parquet")
    write_sample("leps", tmp_path / "in", init_time=datetime(2026, 7, 15))
    gpudecode.run(tmp_path / "in", output)
    schemas = [pq.read_schema(path) for path in output.rglob("*.parquet")]
    assert len(schemas) == 2
    assert schemas[0].equals(schemas[1])
    assert "precipitation_accum" in schemas[0].names


def test_a_few_sites_over_many_runs_make_one_file(tmp_path):
    for day in range(1, 6):
        write_sample("msm", tmp_path / "in", init_time=datetime(2026, 7, day), lead_times=[timedelta(hours=1)])
    gpudecode.run(tmp_path / "in", tmp_path / "out.parquet", points=[("007", 35, 135), ("東京", 35.7, 139.7)])
    (path,) = (tmp_path / "out.parquet").rglob("*.parquet")
    assert pq.read_table(path)["site"].to_pylist() == ["007", "東京"] * 5


def test_points_without_coordinates_are_numbered():
    table = gpudecode.to_arrow(corpus_file("test_icon.grib")).read_all()
    assert table["point"].to_pylist()[:7] == [0, 1, 2, 3, 4, 5, 0]
    assert table["latitude"].null_count == len(table)
