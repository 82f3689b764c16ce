"""--accumulate on means of radiation, whose intervals weigh by their lengths."""

import shutil

import pytest

import gpudecode
from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.labelled import Archive, at_first_point
from tests.support.released import MEMBERS, STORED

SHORTWAVE = (4, 7)


def mean(start, end, value, code=SHORTWAVE, process=0, **options):
    return m.message(lab.constant(m.accumulation(start, end, code, process=process, **options), value))


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("options", [{}, {"variable": "shortwave_down_3h*"}])
@pytest.mark.parametrize(
    ("intervals", "expected"),
    [
        ([(0, 1, 300), (1, 3, 600)], 500),
        ([(0, 3, 250)], 250),
        ([(0, 2, 100), (0, 5, 400)], 600),  # means since the start: (5 * 400 - 2 * 100) / 3
    ],
)
def test_the_mean_over_a_window(intervals, expected, options, one_by_one, tmp_path):
    archive = Archive(tmp_path, accumulate="3h", **options)
    archive.take_all([mean(*interval) for interval in intervals], one_by_one=one_by_one)
    means = archive.surface.shortwave_down_3h
    assert at_first_point(means) == [None] * (len(intervals) - 1) + [expected]
    assert (means.attrs["units"], means.attrs["cell_methods"]) == ("W m-2", "lead_time: mean")


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_statistics_are_of_the_members_means(backend, tmp_path):
    archive = Archive(tmp_path, accumulate="2h", ensemble="max", backend=backend)
    values = {0: (100, 500), 1: (400, 0)}
    archive.take(*(mean(n, n + 1, values[k][n], template=11, after=MEMBERS[k]) for k in values for n in (0, 1)))
    assert at_first_point(archive.surface.shortwave_down_2h_max) == [None, 300]


def test_other_means_and_statistics_get_no_window(tmp_path):
    archive = Archive(tmp_path, accumulate="1h")
    archive.take(mean(0, 1, 280, code=(0, 0)), mean(0, 1, 800, process=2))
    assert set(archive.surface.data_vars) == {"temperature_avg", "shortwave_down_max"}


def test_accumulated_radiation_keeps_the_name_that_it_had(tmp_path):
    archive = Archive(tmp_path, accumulate="1h")
    archive.take(mean(0, 1, 100), mean(0, 1, 360_000, process=1))
    assert archive.surface.shortwave_down_1h.attrs["units"] == "J m-2"
    assert at_first_point(archive.surface.shortwave_down_1h_2) == [100]


def test_a_group_of_the_first_release_gets_none(tmp_path):
    output = shutil.copytree(STORED / "v1-pending/out.parquet", tmp_path / "out.parquet")
    options = {"accumulate": "3h", "ensemble": "mean,p90", "keep_members": True, "lead_time": "0h..12h"}
    source = m.write(tmp_path, mean(0, 3, 100, template=11, after=MEMBERS[0]))
    gpudecode.run(source, output, bbox="130,38,133,40", compression="small", **options)
    names = b"".join(path.read_bytes() for path in output.rglob("part-*"))
    assert b"shortwave_down_avg" in names
    assert b"shortwave_down_3h" not in names


def test_the_loader_weights_means_too(tmp_path):
    (batch,) = gpudecode.Loader(m.write(tmp_path, mean(0, 1, 100) + mean(1, 3, 400)), "shortwave_down_3h")
    assert set(batch.values.ravel()) == {300}
