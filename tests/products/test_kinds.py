"""What is computed from categories, angles, differences and codes for no value."""

import eccodes
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gpudecode
from gpudecode.grib.parameters import DWD, ECMWF, JMA, NCEP
from gpudecode.grib.value_kinds import kind_of
from tests.support import grids, kinds
from tests.support import messages as m
from tests.support.command import cli
from tests.support.corpus import corpus_file
from tests.support.kinds import MRMS, of, over, table

BETWEEN = {"points": (39.75, 130.25), "interpolate": "bilinear"}


def in_every_way(folder, content, name, **options):
    """The values of one variable through stacks, tasks, the reference back end and the lazy view."""
    source = m.write(folder, content)
    for output, backend in (("a.nc", "auto"), ("b.nc", "numpy"), ("c.zarr", "auto")):
        assert gpudecode.run(source, folder / output, backend=backend, overwrite=True, **options).ok
    yield from (xr.load_dataset(folder / output)[name].values.ravel() for output in ("a.nc", "b.nc"))
    for tree in (gpudecode.open(folder / "c.zarr"), gpudecode.open(source, **options)):
        yield tree["surface"][name].values.ravel()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (of([1], (0, 0)), "continuous"),
        (of([1], (0, 7)), "difference"),
        (of([1], (7, 2)), "difference"),
        (of([1], (0, 0), process=(20, 0, 96)), "difference"),
        (of([1], (1, 7)), "rate"),
        (over(0, 3, 1, (1, 52)), "amount"),
        (over(0, 3, 1, (1, 203), centre=JMA), "rate"),
        (of([1], (0, 75), discipline=10), "angle"),
        (of([1], (2, 2), discipline=10), "angle"),
        (of([1], (191, 192)), "continuous"),
        (of([1], (19, 12)), "category"),
        (of([1], (3, 196), discipline=2, centre=DWD), "category"),
        (of([1], (128, 29), discipline=192, centre=ECMWF), "category"),
        (over(0, 3, 1, (1, 33), process=2), "category"),
        (over(0, 3, 1, (1, 33), process=0), "continuous"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_tables_give_each_variable_its_kind(content, kind):
    assert kind_of(m.only_field(content).product.variable) == kind


@pytest.mark.parametrize("places", [BETWEEN, {"regrid": 0.25, "interpolate": "bilinear"}], ids=["sites", "regrid"])
def test_a_category_takes_the_nearest_point_beside_a_temperature_that_is_blended(tmp_path, places):
    content = of([61, 95], (0, 0)) + of([61, 95], (19, 25)) + of([61, 95], (0, 6))
    for values in in_every_way(tmp_path, content, "present_weather", **places):
        assert values[0] == 61
        assert set(values) <= {61, 95}
    for name in ("temperature", "dewpoint"):
        assert all(69.5 in values for values in in_every_way(tmp_path, content, name, **places))


@pytest.mark.parametrize(
    "places", [{"points": [(40, 130 + x / 4) for x in range(5)]}, {"regrid": 0.25, "bbox": (130, 40, 131, 40)}]
)
def test_angles_are_blended_as_vectors(tmp_path, places):
    quarter = np.degrees(np.arctan(np.tan(np.radians(10)) / 2))
    content = of([350, 10], (0, 75), discipline=10)
    for values in in_every_way(tmp_path, content, "param_10_0_75", interpolate="bilinear", **places):
        assert values.tolist() == pytest.approx([350, 360 - quarter, 0, quarter, 10], abs=1e-4)


def test_opposite_directions_have_no_mean(tmp_path):
    rows, _ = table(tmp_path, of([90, 270], (2, 0)), points=(40, 130.5), interpolate="bilinear")
    assert rows.wind_direction.isna().all()


@pytest.mark.parametrize("places", [{}, {"points": (40, 130)}], ids=["grid", "site"])
def test_the_statistics_of_angles_are_taken_around_their_mean_vector(tmp_path, places):
    angles = [340, 355, 5, 30, np.nan]
    content = b"".join(of([angle], (2, 0), member=number) for number, angle in enumerate(angles))
    expected = {
        "mean": stats.circmean(angles[:4], 360),
        "spread": np.std([-20, -5, 5, 30]),
        "min": 340,
        "max": 30,
        "median": 0,
        "prob_ge_180": 0.5,
    }
    options = {"ensemble": "mean,spread,min,max,median", "probability": "wind_direction>=180"} | places
    for name, value in expected.items():
        for values in in_every_way(tmp_path, content, f"wind_direction_{name}", **options):
            assert values == pytest.approx(value, abs=1e-4), name


def test_the_mode_and_the_share_of_a_category_are_those_of_scipy(tmp_path):
    members = np.random.default_rng(0).choice([1, 3, 5, 8, np.nan], (7, kinds.POINTS))
    content = b"".join(of(values, (1, 19), member=number) for number, values in enumerate(members))
    options = {"ensemble": "mode", "probability": "precipitation_type==3"}
    for values in in_every_way(tmp_path, content, "precipitation_type_mode", **options):
        assert values.tolist() == stats.mode(members, nan_policy="omit").mode.tolist()
    for values in in_every_way(tmp_path, content, "precipitation_type_prob_eq_3", **options):
        assert values == pytest.approx((members == 3).sum(axis=0) / (members > 0).sum(axis=0))


def test_categories_get_no_mean_and_numbers_no_mode(tmp_path):
    members = [of([value], code, member=n) for code in ((1, 19), (0, 0)) for n, value in enumerate((1, 5, 1, 5))]
    rows, notices = table(tmp_path, *members, ensemble="mean,p50,max,mode")
    assert rows.iloc[0, 8:].to_dict() == {
        "precipitation_type_max": 5,
        "precipitation_type_max_meaning": "snow",
        "precipitation_type_member_count": 4,
        "precipitation_type_mode": 1,
        "precipitation_type_mode_meaning": "rain",
        "temperature_max": 5,
        "temperature_mean": 3,
        "temperature_member_count": 4,
        "temperature_p50": 3,
    }
    assert "precipitation_type: these are categories, which have no mean, p50. --ensemble mode" in notices


def test_a_csv_file_says_what_a_code_means_and_is_known_as_ours(tmp_path):
    content = of([1, 2, 7, np.nan], (193, 0), centre=JMA) + of([1], (19, 12), level=(100, 0, 85000))
    sites = [(40, 130 + x) for x in range(4)]
    rows, _ = table(tmp_path, content, points=sites)
    assert rows.tornado_likelihood_meaning.fillna("").tolist() == ["none", "likelihood 1", "", ""] + [""] * 4
    assert rows.param_0_19_12_meaning.dropna().tolist() == ["stable"] * 4
    table(tmp_path, content, points=sites, overwrite=False)


@pytest.mark.parametrize(
    ("kind", "name"), [(20, "analysis_increment"), (21, "initialization_increment"), (23, "anomaly")]
)
def test_a_difference_is_not_the_quantity(tmp_path, kind, name):
    content = of([1], (0, 0), process=(kind, 0, 96)) + of([283.15], (0, 0))
    rows, notices = table(tmp_path, content, units="degC")
    assert rows.iloc[0, 8:].to_dict() == pytest.approx({"temperature": 10, f"temperature_{name}": 1})
    assert f"temperature_{name}: these stay in K" in notices


CODED = {
    "multisensor_precipitation_1h_pass2": ((6, 37), [-3, -1, 0, 2], [np.nan, np.nan, 0, 2]),
    "merged_reflectivity": ((9, 0), [-999, -99, -3, -1], [np.nan, np.nan, -3, -1]),
    "param_209_12_1": ((12, 1), [-9999, 0, 1, 2], [np.nan, 0, 1, 2]),
}


@pytest.mark.parametrize("name", CODED)
def test_codes_for_no_value_are_missing_everywhere_but_in_decode(tmp_path, name):
    code, numbers, expected = CODED[name]
    content = of(numbers, code, discipline=209, centre=MRMS)
    source = m.write(tmp_path, content, "indexed.grib2")
    assert gpudecode.run(source, tmp_path / "packed.zarr", compression="grib").ok
    cli("index", source, "-o", tmp_path / "index")
    (batch,) = gpudecode.Loader(source, name)
    found = [
        *in_every_way(tmp_path, content, name),
        *in_every_way(tmp_path, content, name, points=[(40, 130 + x) for x in range(4)]),
        gpudecode.open(tmp_path / "packed.zarr")["surface"][name].values,
        gpudecode.open(tmp_path / "index", allow=tmp_path)["surface"][name].values,
        batch.values,
    ]
    for values in found:
        np.testing.assert_array_equal(np.ravel(values)[:4], expected)
    for fields in (source, tmp_path / "packed.zarr"):
        assert gpudecode.decode(gpudecode.scan(fields)).ravel()[:4].tolist() == numbers


def test_a_code_for_no_value_is_neither_blended_nor_averaged(tmp_path):
    rain = {"code": (6, 37), "discipline": 209, "centre": MRMS}
    rows, notices = table(tmp_path, of([5, -3], **rain), **BETWEEN)
    assert rows.iloc[0, 8:].isna().all()
    assert "coded as having no value in some fields" in notices
    members = b"".join(of([value], member=number, **rain) for number, value in enumerate((-3, 2, 4)))
    for values in in_every_way(tmp_path, members, "multisensor_precipitation_1h_pass2_mean", ensemble="mean"):
        assert (values == 3).all()


def test_the_mean_of_real_reflectivity_is_that_of_its_echoes():
    path = corpus_file("mrms_carib_refl_drt41.grib2")
    with open(path, "rb") as file:
        handle = eccodes.codes_grib_new_from_file(file)
    numbers = eccodes.codes_get_values(handle)
    eccodes.codes_release(handle)
    (group,) = gpudecode.open(path).children.values()
    assert float(group["lowest_altitude_reflectivity"].mean()) == pytest.approx(numbers[numbers > -99].mean(), 1e-5)


@pytest.mark.parametrize("interpolate", ["nearest", "bilinear"])
def test_a_global_grid_reaches_the_poles(tmp_path, interpolate):
    source = m.write(tmp_path, kinds.gaussian(range(8)))
    new = gpudecode.open(source, regrid=15, interpolate=interpolate)["surface"].temperature.squeeze()
    assert new.notnull().all()
    assert (new.sel(latitude=90) == 0).all()
    assert (new.sel(latitude=-90) == 7).all()
    at_sites = gpudecode.open(source, points=[(90, 0), (-80, 359)], interpolate=interpolate)["surface"].temperature
    assert at_sites.values.ravel().tolist() == [0, 7]


def test_a_regional_grid_does_not_reach_the_pole(tmp_path):
    content = of([1], (0, 0), grid=m.latlon(first=(89.5, 130), last=(87.5, 133)))
    assert table(tmp_path, content, points=(89.9, 131))[0].temperature.isna().all()


@pytest.mark.parametrize("places", ["sites", "regrid"])
def test_bilinear_on_a_reduced_grid_is_linear_along_rows_and_then_between_them(tmp_path, places):
    section = grids.reduced((grids.N4[0], 0), (-grids.N4[0], 348.75), grids.FULL_CIRCLES)
    values = np.random.default_rng(0).normal(size=sum(grids.FULL_CIRCLES)).astype(np.float32)
    source = m.write(tmp_path, of(values, (0, 0), grid=section, points=values.size))
    latitudes, longitudes = np.arange(90, -91, -7.5), np.arange(0, 360, 7.5)
    rows = np.split(values, np.cumsum(grids.FULL_CIRCLES)[:-1])
    along = np.array([np.interp(longitudes, np.arange(row.size) * 360 / row.size, row, period=360) for row in rows])
    parallels = np.append(np.negative(grids.N4), grids.N4[::-1])
    expected = np.transpose([np.interp(latitudes, parallels, column[::-1]) for column in along.T])

    sites = [(latitude, longitude) for latitude in latitudes for longitude in longitudes]
    options = {"points": sites} if places == "sites" else {"regrid": 7.5}
    found = gpudecode.open(source, interpolate="bilinear", **options)["surface"].temperature
    np.testing.assert_allclose(found.values.ravel(), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize(("discipline", "code"), [(3, (5, 4)), (0, (0, 28))])
def test_a_bias_and_an_unbalanced_part_are_differences(tmp_path, discipline, code):
    rows, _ = table(tmp_path, of([1], code, discipline=discipline), units="degC")
    assert rows.iloc[0, -1] == 1


def test_a_product_of_rain_that_the_table_of_mrms_lacks_has_its_codes_too(tmp_path):
    rows, _ = table(tmp_path, of([-3], (6, 47), discipline=209, centre=161))
    assert rows.iloc[:, -1].isna().all()


@pytest.mark.parametrize("angles", [(90, 270), (999, 10)])
def test_opposite_directions_and_codes_blend_to_no_direction(tmp_path, angles):
    rows, notices = table(tmp_path, of(angles, (2, 0)), points=(40, 130.5), interpolate="bilinear")
    assert rows.wind_direction.isna().all()
    assert "without a direction in some fields" in notices


def test_one_column_never_holds_two_units(tmp_path):
    event = m.number(0) + m.number(1) + m.number(1) + m.scaled() + m.scaled(0, 1)
    guidance = m.message(m.field(m.accumulation(0, 3, template=9, after=event, process=1)), centre=NCEP)
    members = [over(0, 3, rain, (1, 8), member=number) for number, rain in enumerate((0, 2))]
    options = {"probability": "precipitation_accum>1", "keep_members": True}
    for messages in ([guidance, *members], [*members, guidance]):
        rows, notices = table(tmp_path, *messages, points=(40, 133), **options)
        stream = gpudecode.to_arrow(tmp_path / "input.grib2", points=(40, 133), **options).read_pandas()
        for frame in (rows, stream):
            assert frame.precipitation_accum_prob_gt_1.dropna().tolist() == [3]
            assert frame.precipitation_accum_ensemble_prob_gt_1.dropna().tolist() == [0.5]
        assert "the column precipitation_accum_prob_gt_1 is in %" in notices


@pytest.mark.parametrize(
    ("code", "term", "name", "title"),
    [
        ((13, 192), "dust_concentration", "param_0_13_192", "Dust concentration near the ground"),
        ((1, 208), "landslide_risk", "param_0_1_208", "Landslide risk index"),
    ],
)
def test_jmas_numbered_products_have_a_title_and_a_name_to_select_them_by(tmp_path, code, term, name, title):
    rows, notices = table(tmp_path, of([1], code, centre=JMA), of([1], (0, 0)), variable=term)
    assert rows.columns[8] == name
    assert f"{name} is {title}" in notices
    cli("plot", tmp_path / "input.grib2", "--variable", term, "-o", tmp_path / "a.svg")
    assert f"{title} ({name})" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("status", range(18))
def test_every_status_of_a_test_has_a_group_of_its_own(status):
    is_test = status in (1, 5, 7, 9, 11, 13, 15, 17)
    assert m.only_field(of([1], (0, 0), status=status)).group == ("surface_test" if is_test else "surface")


def test_latest_leaves_out_tests_beside_operational_products_unless_they_are_asked_for(tmp_path):
    source = m.write(tmp_path, of([1], (0, 0), status=1) + of([2], (0, 0)) + of([3], (0, 0), status=1, centre=DWD))

    def latest(source, **options):
        report = gpudecode.run(source, tmp_path / "out.nc", latest=True, **options)
        return xr.load_dataset(tmp_path / "out.nc"), report.notices

    dataset, notices = latest(source)
    assert dataset.temperature.max() == 2
    assert "--latest leaves out the test products in surface_test; --group surface_test takes them" in notices
    dataset, _ = latest(source, group="surface_test")
    assert (dataset.temperature.max(), dataset.production_status) == (1, "test")
    assert latest(m.write(tmp_path, of([1], (0, 0), status=1), "alone.grib2"))[0].temperature.max() == 1
    assert set(gpudecode.open(source, latest=True, model="GFS,78/96").children) == {"surface", "surface_test"}


@pytest.mark.parametrize("places", [[], ["--points", "40,130"]], ids=["map", "series"])
@pytest.mark.parametrize("stored", [None, "out.zarr", "out.nc"])
def test_a_picture_of_a_test_says_so(tmp_path, stored, places):
    for statuses, is_marked in (([1], True), ([1, 0], False)):
        source = m.write(tmp_path, b"".join(of([1, 2], (0, 0), status=status) for status in statuses))
        if stored:
            gpudecode.run(source, tmp_path / stored, overwrite=True)
        cli("plot", tmp_path / stored if stored else source, "-o", tmp_path / "a.svg", *places)
        assert ("TEST PRODUCT" in (tmp_path / "a.svg").read_text()) == is_marked
