"""--derive: the speed and the direction of winds, against the formulas on what ecCodes reads."""

import numpy as np
import pytest

import gpudecode
from gpudecode.products.winds import direction_of
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.command import cli
from tests.support.labelled import Archive, at_first_point
from tests.support.reference import open_store, read_expected

BOTH = "wind_speed,wind_direction"


def plain_wind(u, v, **options):
    return lab.wind("u", u, grid=m.latlon(), **options) + lab.wind("v", v, grid=m.latlon(), **options)


def ensemble(*winds):
    return [plain_wind(u, v, template=1, after=lab.member(n, len(winds))) for n, (u, v) in enumerate(winds)]


def members_of(paths, code):
    fields = sorted((field for field in read_expected(paths) if field.code == code), key=lambda field: field.member)
    return np.array([field.values for field in fields])


@pytest.mark.parametrize(
    ("u", "v", "direction"),
    [(0, -5, 0), (-5, 0, 90), (0, 5, 180), (5, 0, 270), (5, 5, 225), (0, 0, 0), (-0.0, -5, 0), (1e-9, -5, 0)],
)
def test_a_direction_is_where_the_wind_comes_from(u, v, direction):
    assert direction_of(np.float32([u]), np.float32([v])).tolist() == [direction]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_speed_is_taken_of_each_member_before_the_statistics(backend, sample, tmp_path):
    paths = sample("leps")
    options = {"derive": BOTH, "ensemble": "mean,max", "probability": "wind_speed_10m>=15", "keep_members": True}
    assert gpudecode.run(paths, tmp_path / "out.zarr", backend=backend, **options).ok
    surface = open_store(tmp_path / "out.zarr")["surface"].squeeze()
    u, v = (members_of(paths, (0, 2, number)) for number in (2, 3))
    speed = np.hypot(u, v).astype(np.float32)
    np.testing.assert_allclose(surface.wind_speed_10m, speed, rtol=2e-7)
    np.testing.assert_allclose(surface.wind_speed_10m_mean, speed.mean(axis=0, dtype=float), rtol=3e-7)
    share = np.where(np.isnan(u[0]), np.nan, (speed >= 15).mean(axis=0))
    assert 0 < np.nanmean(share) < 1
    np.testing.assert_allclose(surface.wind_speed_10m_prob_ge_15, share, rtol=1e-6)
    turn = surface.wind_direction_10m - (270 - np.degrees(np.arctan2(v, u)))
    assert np.nanmax(abs((turn + 180) % 360 - 180)) < 1e-4
    assert surface.wind_direction_10m.attrs["standard_name"] == "wind_from_direction"
    assert surface.wind_speed_10m.attrs["units"] == "m s-1"


def test_a_direction_gets_that_of_the_mean_wind_and_no_plain_statistic(tmp_path):
    archive = Archive(tmp_path, derive="wind_direction", ensemble="mean,spread", variable="wind_direction_10m")
    assert "a direction has no plain statistics" in archive.take(*ensemble((1, -4), (-7, -4), (0, 2)))
    assert set(archive.surface.data_vars) == {"wind_direction_10m_vector_mean", "wind_direction_10m_member_count"}
    assert at_first_point(archive.surface.wind_direction_10m_vector_mean) == [45]


def test_a_direction_is_from_true_north_though_the_components_follow_the_grid(tmp_path):
    archive = Archive(tmp_path, derive=BOTH)
    archive.take(lab.wind("u", 0), lab.wind("v", -10))
    surface = archive.surface.squeeze()
    convergence = np.sin(np.radians(38.5)) * (surface.longitude + 97.5)  # of a tangent cone
    np.testing.assert_allclose(surface.wind_direction_10m, convergence % 360, atol=1e-3)
    assert (surface.wind_u_10m == 0).all()
    assert surface.attrs["winds"] == "grid_relative"


@pytest.mark.parametrize("options", [{}, {"variable": "wind_speed_10m"}, {"units": "km/h"}, {"compression": "grib"}])
@pytest.mark.parametrize("first", "uv")
def test_components_may_come_in_any_order_and_be_deleted(first, options, tmp_path):
    archive = Archive(tmp_path, derive="wind_speed", **options)
    archive.take(plain_wind(6, 8))
    later = {"u": lab.wind("u", 3, grid=m.latlon(), time=1), "v": lab.wind("v", 4, grid=m.latlon(), time=1)}
    assert "wind_speed_10m is missing at 1h" in archive.take(later.pop(first), delete=True)
    archive.take(*later.values(), delete=True)
    assert at_first_point(archive.surface.wind_speed_10m) == ([36, 18] if "units" in options else [10, 5])
    cli("status", archive.output)


def test_a_delivered_speed_keeps_its_name(tmp_path):
    delivered = m.message(lab.constant(m.product(code=(2, 1), level=lab.TEN_METRES), 7), centre=lab.NCEP)
    archive = Archive(tmp_path, derive="wind_speed")
    notices = archive.take(plain_wind(3, 4), delivered)
    assert "wind_speed_10m is taken, so the computed one is named wind_speed_10m_2" in notices
    assert at_first_point(archive.surface.wind_speed_10m) + at_first_point(archive.surface.wind_speed_10m_2) == [7, 5]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--derive", "wind_speed_10m"], "is none of wind_speed, wind_direction, dewpoint"),
        (["--probability", "wind_speed_10m>=15"], "only with --derive wind_speed"),
        (["--variable", "wind_direction_10m", "--derive", "wind_speed"], "only with --derive wind_direction"),
    ],
)
def test_slips_are_explained(flags, message, sample, tmp_path):
    assert message in cli("run", *sample("leps"), "-o", tmp_path / "out.zarr", *flags, status=2).stderr


def test_a_component_that_is_stored_in_knots_is_not_read_back_as_metres_a_second(tmp_path):
    options = {"derive": "wind_speed", "units": "knots"}
    source = m.write(tmp_path, plain_wind(3, 4))
    assert gpudecode.run(source, tmp_path / "out.zarr", **options).ok
    source.write_bytes(lab.wind("u", 0, grid=m.latlon()) + plain_wind(0, 0, time=1) + plain_wind(0, 0, time=2))
    assert not gpudecode.run(source, tmp_path / "out.zarr", **options).ok
    assert at_first_point(open_store(tmp_path / "out.zarr")["surface"].wind_speed_10m) == [None, 0, 0]


def test_a_first_command_may_bring_only_v(tmp_path):
    archive = Archive(tmp_path, derive="wind_speed", variable="wind_speed_10m")
    assert "needs the other component too, wind_u_10m" in archive.take(lab.wind("v", 4))
    m.write(tmp_path, lab.wind("u", 3), "u.grib2")
    assert gpudecode.run(tmp_path / "*.grib2", archive.output, **archive.options).ok
    assert at_first_point(archive.surface.wind_speed_10m) == [5]
