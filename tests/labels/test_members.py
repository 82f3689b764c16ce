"""Which members an ensemble has, and the thresholds that are taken over them."""

import pytest

from tests.support import labelled as lab
from tests.support import messages as m
from tests.support.labelled import ECMWF, Archive, at_first_point

IFS = {"centre": ECMWF, "process": (2, 0, 161)}
CONTROL = lab.temperature(290, **IFS)
PERTURBED = [lab.temperature(280 + n, template=1, after=lab.member(n, 51, kind=255), **IFS) for n in (1, 2)]


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("messages", [[CONTROL, *PERTURBED], [*PERTURBED, CONTROL]], ids=["first", "last"])
def test_a_control_without_a_member_joins_on_request(tmp_path, messages, one_by_one):
    apart = Archive(tmp_path, "apart.zarr", ensemble="max")
    assert "--plain-as-control" in apart.take_all(messages, one_by_one=one_by_one)

    archive = Archive(tmp_path, ensemble="mean,max", plain_as_control=True)
    assert "--plain-as-control" not in archive.take_all(messages, one_by_one=one_by_one)
    assert at_first_point(archive.surface.temperature_2m_max) == [290]
    assert at_first_point(archive.surface.temperature_2m_mean) == [pytest.approx((290 + 281 + 282) / 3)]


def test_a_control_that_waited_on_disk_for_its_block_joins_too(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.archive.new_fields.FIELDS_IN_MEMORY", 0)
    archive = Archive(tmp_path, ensemble="max", plain_as_control=True)
    archive.take(CONTROL, *PERTURBED)
    assert at_first_point(archive.surface.temperature_2m_max) == [290]


def test_a_statistic_of_the_ensemble_is_not_its_control(tmp_path):
    archive = Archive(tmp_path, plain_as_control=True)
    archive.take(CONTROL, lab.temperature(285, template=2, after=b"\0\x33", **IFS))
    assert "member" in archive.surface.temperature_2m.dims
    assert "member" not in archive.surface.temperature_2m_ens_mean.dims


def of_jma(numbers, size, background=0, status=0):
    kinds = {number: 2 if number < 0 else 3 for number in numbers}
    definitions = (
        m.product(1, after=lab.member(abs(n), size, kinds[n]), process=(4, background, 255)) for n in numbers
    )
    return m.message(*map(m.field, definitions), status=status)


@pytest.mark.parametrize(
    ("message", "axis"),
    [
        pytest.param(of_jma(range(51), 51), range(51), id="0 to 50"),
        pytest.param(of_jma([0, 30], 51, background=12), range(51), id="beyond the pairs"),
        pytest.param(of_jma([0, 1], 51, background=12, status=4), range(51), id="TIGGE"),
        pytest.param(of_jma([0, 1, 2], 51), range(3), id="no sign of pairs"),
        pytest.param(of_jma([0, 1, 2], 21, background=61), range(-10, 11), id="MEPS has pairs"),
        pytest.param(of_jma([-1, 1, 2], 5), range(-2, 3), id="a negative one"),
    ],
)
def test_the_axis_has_only_members_that_there_can_be(tmp_path, message, axis):
    archive = Archive(tmp_path)
    archive.take(message)
    assert list(archive.surface.member) == list(axis)


def test_members_that_are_not_chosen_still_show_how_they_count(tmp_path):
    archive = Archive(tmp_path, member="-2..2")
    archive.take(of_jma(range(51), 51, background=12))
    assert list(archive.surface.member) == [0, 1, 2]


def test_pairs_that_were_laid_out_too_early_are_not_called_absent(tmp_path):
    archive = Archive(tmp_path)
    archive.take(of_jma([0], 5))
    assert archive.report.absent_members == {"surface": {"2026-07-14T12:00": [-2, -1, 1, 2]}}
    assert "its members count from 0" in archive.take(of_jma([1, 2, 4], 5))
    assert archive.report.absent_members == {"surface": {"2026-07-14T12:00": [3]}}


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
@pytest.mark.parametrize(("event", "share"), [(">=30", 1), ("<30", 0), (">=400", 0), (">=282", None), (">=285", None)])
def test_a_threshold_outside_every_value_is_a_notice(tmp_path, event, share, name, backend):
    later = [lab.temperature(290, time=3, template=1, after=lab.member(n, 51), **IFS) for n in (1, 2)]
    notices = Archive(tmp_path, name, probability=f"temperature_2m{event}", backend=backend).take(*PERTURBED, *later)
    assert ("outside every value" in notices) == (share is not None)
    assert share is None or f" K) is {share} wherever" in notices
