import warnings
from contextlib import nullcontext

import numpy as np
import pyarrow.dataset as ds
import pytest

import gpudecode
from tests.emulator import emulated_cupy
from tests.support.command import cli
from tests.support.reference import open_store, read_expected

OPTIONS = {
    "accumulate": "3h",
    "ensemble": "mean,spread,min,max,median,p90",
    "probability": ["precipitation_3h>=50", "precipitation_3h>0", "pressure_msl<100500.5"],
    "variable": "precipitation_3h,pressure_msl",
}


@pytest.fixture(scope="module")
def leps(sample):
    """Two files with different members absent, and the members at 6 h as ecCodes reads them."""
    files = [*sample("leps", absent_members=(0, 10)), *sample("leps", (6,), absent_members=(-7,))]
    early, late = ({(f.code, f.member): f.values for f in read_expected(path)} for path in files)
    rain = [np.maximum(late[key] - early[key], 0) for key in late if key[0] == (0, 1, 8) and key in early]
    pressure = [values for (code, _), values in late.items() if code == (0, 3, 1)]
    assert (len(rain), len(pressure)) == (18, 20)
    return files, {"precipitation_3h": np.array(rain), "pressure_msl": np.array(pressure)}


def plain_numpy(members):
    expected = {}
    for name, values in members.items():
        inside = np.where(np.isnan(values[0]), np.nan, 1)
        with warnings.catch_warnings(action="ignore"):
            statistics = {
                "mean": values.mean(0),
                "spread": values.std(0),
                "min": values.min(0),
                "max": values.max(0),
                "median": np.median(values, 0),
                "p90": np.percentile(values, 90, 0),
                "member_count": len(values) * inside,
            }
        if name == "precipitation_3h":
            statistics |= {"prob_ge_50": (values >= 50).mean(0) * inside, "prob_gt_0": (values > 0).mean(0) * inside}
        else:
            statistics["prob_lt_100500p5"] = (values < 100500.5).mean(0) * inside
        expected |= {f"{name}_{suffix}": result for suffix, result in statistics.items()}
    return expected


def assert_all_close(stored, expected):
    assert set(stored) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(stored[name], values, rtol=1.5e-7, atol=0, err_msg=name)


@pytest.mark.parametrize("backend", ["cpu", "numpy", "cuda"])
def test_statistics_equal_plain_numpy_over_the_members_present(backend, leps, tmp_path):
    files, members = leps
    with emulated_cupy() if backend == "cuda" else nullcontext():
        assert gpudecode.run(files, tmp_path / "out.zarr", backend=backend, lead_time="6h", **OPTIONS).ok
    stored = open_store(tmp_path / "out.zarr")["surface"].squeeze()
    assert "member" not in stored.coords
    assert 0 < stored.precipitation_3h_prob_ge_50.max() <= 1
    assert_all_close(stored, plain_numpy(members))


@pytest.mark.parametrize("file_format", ["parquet", "arrow"])
def test_tables_get_the_same_statistics_in_a_box_and_step_by_step(file_format, leps, tmp_path):
    files, members = leps
    for path in reversed(files):
        gpudecode.run(path, output := tmp_path / f"out.{file_format}", bbox="130,30,140,35", **OPTIONS)
    table = ds.dataset(output, format=file_format).to_table(filter=ds.field("lead_minutes") == 360)
    expected = plain_numpy({name: values[:, 63:89, 40:81].reshape(len(values), -1) for name, values in members.items()})
    assert table["member"].null_count == len(table)
    assert_all_close({name: table[name].to_numpy() for name in table.column_names[7:]}, expected)


def test_at_sites_members_are_interpolated_before_statistics_are_taken(leps, tmp_path):
    files, members = leps
    sites = [(str(column), 35.1, 120.125 + column / 4) for column in range(120)]
    gpudecode.run(files, tmp_path / "out.zarr", points=sites, interpolate="bilinear", lead_time="6h", **OPTIONS)
    stored = open_store(tmp_path / "out.zarr")["surface"].squeeze()
    pressure = members["pressure_msl"][:, 62:64].mean(1)
    interpolated = ((pressure[:, :-1] + pressure[:, 1:]) / 2).astype(np.float32).astype(np.float64)
    np.testing.assert_allclose(stored.pressure_msl_spread, interpolated.std(0), rtol=1e-6)


def test_members_are_kept_on_request_in_rows_of_their_own(sample, tmp_path):
    options = {"ensemble": "max", "keep_members": True, "variable": "wind_u_10m"}
    gpudecode.run(sample("leps"), tmp_path / "out.zarr", **options)
    stored = open_store(tmp_path / "out.zarr")["surface"]
    assert stored.wind_u_10m.max("member", skipna=False).equals(stored.wind_u_10m_max)
    frame = gpudecode.to_arrow(sample("leps"), **options).read_pandas()
    assert frame.member.isna().equals(frame.wind_u_10m_max.notna())
    assert frame.wind_u_10m.count() == 21 * frame.wind_u_10m_max.count()


def test_a_probability_alone_says_what_it_leaves_out(sample, tmp_path):
    report = gpudecode.run(sample("leps"), tmp_path / "out.zarr", probability="temperature_1p5m>=300")
    stored = open_store(tmp_path / "out.zarr")["surface"]
    assert set(stored) == {"temperature_1p5m_prob_ge_300", "temperature_1p5m_member_count"}
    assert "pressure_msl" in report.notices[0]


@pytest.mark.parametrize(
    ("product", "flags", "message"),
    [
        ("leps", ["--ensemble", "average"], "none of mean"),
        ("leps", ["--ensemble", "p101"], "percentile"),
        ("leps", ["--probability", "precipitation_3h"], "in quotes"),
        ("leps", ["--probability", "precipitation_3h>=50", "--ensemble", "mean"], "only with --accumulate"),
        ("leps", ["--accumulate", "0h"], "longer than 0"),
        ("leps", ["--keep-members"], "goes with"),
        ("gsm", ["--ensemble", "mean"], "need members"),
    ],
)
def test_products_that_cannot_be_made_are_refused(product, flags, message, sample, tmp_path):
    assert message in cli("run", *sample(product), "-o", tmp_path / "out.zarr", *flags, status=2).stderr
