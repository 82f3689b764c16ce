"""Winds along the axes of a projected grid, and --earth-winds."""

import numpy as np
import pytest
import xarray as xr

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.labelled import DAY, NCEP, Archive

SITE = [("A", 34.25, -118)]
U, V = lab.wind("u", 10), lab.wind("v", 0)


def on_earth(u, v, longitude):
    """On a tangent cone, north turns by the sine of the parallel for each degree from the central meridian."""
    angle = np.radians(np.sin(np.radians(38.5)) * (np.asarray(longitude) + 97.5))
    return u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)


def assert_turned(dataset, u, v, suffix=""):
    east, north = on_earth(u, v, dataset.longitude)
    np.testing.assert_allclose(dataset[f"wind_u_10m{suffix}"].squeeze(), east, atol=1e-4)
    np.testing.assert_allclose(dataset[f"wind_v_10m{suffix}"].squeeze(), north, atol=1e-4)


def test_site_winds_along_the_grid_are_a_notice_and_are_turned_on_request(tmp_path):
    archive = Archive(tmp_path, "out.parquet", points=SITE)
    assert "wind_u_10m, wind_v_10m: these follow the grid's axes, not east and north; --earth-winds" in archive.take(
        U, V
    )
    table = gpudecode.to_arrow(archive.files, points=SITE, earth_winds=True).read_all()
    assert (table["wind_u_10m"][0].as_py(), table["wind_v_10m"][0].as_py()) == pytest.approx((9.753, 2.209), abs=1e-3)
    assert table.schema.field("wind_u_10m").metadata[b"standard_name"] == b"eastward_wind"


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("options", [{}, {"points": SITE, "interpolate": "bilinear"}, {"bbox": "-118.1,34,-117,35"}])
def test_turned_winds_do_not_depend_on_how_the_components_come(tmp_path, options, one_by_one):
    archive = Archive(tmp_path, earth_winds=True, **options)
    archive.take_all([lab.wind("v", -3), lab.wind("u", 4)], one_by_one=one_by_one)
    assert_turned(archive.surface, 4, -3)
    assert archive.surface.attrs["winds"] == "earth_relative"
    assert gpudecode.earth_relative_winds(archive.surface).identical(archive.surface)


def test_the_function_on_datasets_gives_the_same(tmp_path):
    along_grid = xr.open_dataset(m.write(tmp_path, U + V), engine="gpudecode")
    assert_turned(gpudecode.earth_relative_winds(along_grid), 10, 0)


def test_a_component_without_its_partner_is_a_gap(tmp_path):
    archive = Archive(tmp_path, earth_winds=True)
    assert "wind_u_10m is missing at 0h of the run of 2026-07-14T12:00: --earth-winds needs" in archive.take(U)
    assert archive.surface.wind_u_10m.isnull().all()


def test_a_corrected_component_turns_both_again_though_the_other_file_is_gone(tmp_path):
    archive = Archive(tmp_path, earth_winds=True)
    archive.take(U, V, delete=True)
    assert gpudecode.run(m.write(tmp_path, lab.wind("v", 5), "1.grib2"), archive.output, earth_winds=True).ok
    assert_turned(archive.surface, 10, 5)


@pytest.mark.parametrize("files", [[[U, V]], [[U], [V]], [[V], [U]]])
def test_one_component_can_be_chosen(tmp_path, files):
    archive = Archive(tmp_path, earth_winds=True, variable="wind_u_*")
    for number, messages in enumerate(files):
        m.write(tmp_path, lab.temperature() + b"".join(messages), f"{number}.bin")
        if files != [[V], [U]] or number:  # with nothing to store yet, a first run is an error
            assert gpudecode.run(f"{tmp_path}/*.bin", archive.output, **archive.options).ok
    assert list(archive.surface.data_vars) == ["wind_u_10m"]
    np.testing.assert_allclose(
        archive.surface.wind_u_10m.squeeze(), on_earth(10, 0, archive.surface.longitude)[0], 1e-5
    )


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_members_are_turned_before_their_statistics(tmp_path, backend):
    winds = {("u", 1): 10, ("v", 1): 0, ("u", 2): 0, ("v", 2): 10}
    members = [lab.wind(name, value, template=1, after=lab.member(n, 2)) for (name, n), value in winds.items()]
    archive = Archive(tmp_path, earth_winds=True, ensemble="mean,max", backend=backend)
    archive.take_all(members, one_by_one=True)
    assert_turned(archive.surface, 5, 5, "_mean")
    eastward, _ = on_earth(10, 0, archive.surface.longitude)
    np.testing.assert_allclose(archive.surface.wind_u_10m_max.squeeze(), eastward, 1e-5)


def test_spreads_are_no_vector(tmp_path):
    archive = Archive(tmp_path, earth_winds=True)
    spreads = [lab.wind(name, 2, template=2, after=b"\4\2") for name in "uv"]
    assert "wind_v_10m_ens_spread: these make no vector" in archive.take(*spreads)
    assert (archive.surface.wind_u_10m_ens_spread == 2).all()


@pytest.mark.parametrize("grid", [m.latlon(), lab.lambert(winds_follow_grid=False)], ids=["lat/lon", "Lambert"])
def test_winds_that_point_east_and_north_already_stay(tmp_path, grid):
    archive = Archive(tmp_path, earth_winds=True)
    assert archive.take(lab.wind("u", 10, grid=grid)).startswith("--earth-winds changes nothing")
    assert (archive.surface.wind_u_10m == 10).all()


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("follow", [False, True])
def test_only_the_winds_say_along_which_axes_they_are(tmp_path, follow, one_by_one):
    scalar = m.message(grid=lab.lambert(winds_follow_grid=not follow), centre=NCEP)
    winds = lab.wind("u", 10, grid=lab.lambert(winds_follow_grid=follow))
    other_winds = lab.wind("u", 10, grid=lab.lambert(winds_follow_grid=not follow), init=m.INIT + DAY)
    archive = Archive(tmp_path)
    assert "winds along other axes" in archive.take_all([scalar, winds, other_winds], one_by_one=one_by_one)
    other_model = m.message(m.field(m.product(process=(2, 0, 96))), grid=lab.lambert(), centre=NCEP)
    notices = Archive(tmp_path, "three.zarr").take(other_model, winds, other_winds)
    assert "surface_3 holds winds along other axes than surface_2" in notices
    names = ["eastward_wind", "x_wind"]
    assert sorted(archive.surface.data_vars) == ["temperature", "wind_u_10m"]
    assert archive.surface.wind_u_10m.standard_name == names[follow]
    assert archive.groups["surface_2"].wind_u_10m.standard_name == names[not follow]


def test_winds_along_the_grid_are_a_notice_on_the_whole_grid_too(tmp_path):
    assert "these follow the grid's axes" in Archive(tmp_path, "out.parquet").take(U, V)
