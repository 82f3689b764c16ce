"""Outputs of format version 2 took every value for a plain number. They go on as they were made, and say so."""

import shutil

import pytest

import gpudecode
from tests.support import kinds
from tests.support import messages as m
from tests.support.command import cli
from tests.support.released import STORED


def added_to(folder, name, content=None):
    """The output with hour 6 beside hour 3, and the notices."""
    source, options = kinds.RELEASED[name]
    copy = shutil.copytree(STORED / "v2-kinds" / name, folder / name)
    report = gpudecode.run(m.write(folder, content or source(6)), copy, **options)
    assert report.ok, report.failures
    cli("status", copy, "--verify")
    return gpudecode.open(copy), "\n".join(report.notices)


@pytest.mark.parametrize("name", kinds.RELEASED)
def test_a_new_step_is_stored_like_the_first(tmp_path, name):
    then = gpudecode.open(STORED / "v2-kinds" / name)
    now, _ = added_to(tmp_path, name)
    assert list(now.children) == list(then.children)
    for group in then.children:
        assert list(now[group].data_vars) == list(then[group].data_vars)
        for variable, old in then[group].data_vars.items():
            new = now[group][variable]
            assert new.units == old.units
            for step in (0, 1):
                expected = 0 if step and variable == "runoff_depth_3h" else old.values.ravel()
                assert new.isel(lead_time=step).values.ravel() == pytest.approx(expected), variable


def test_the_notices_say_what_stays_wrong(tmp_path):
    _, notices = added_to(tmp_path, "mixed.zarr")
    for start in (
        "precipitation_type: these are categories, and are blended",
        "wind_direction: these are angles, and are blended",
        "multisensor_precipitation_1h_pass2: their codes for no value are stored as numbers",
        "precipitation_flux_3h: these are not computed",
        "runoff_depth_accum, runoff_depth_3h: these stay in m",
    ):
        assert any(line.startswith(start) and "convert it anew" in line for line in notices.splitlines()), start


def test_a_test_or_an_anomaly_that_is_new_to_an_old_output_gets_its_right_label(tmp_path):
    content = kinds.short_of_the_poles(6, status=7) + kinds.short_of_the_poles(6, process=(23, 0, 96))
    now, _ = added_to(tmp_path, "poles.zarr", content)
    assert {name: list(group.data_vars) for name, group in now.children.items()} == {
        "surface": ["temperature", "temperature_anomaly"],
        "surface_test": ["temperature"],
    }


def test_plot_draws_no_code_of_an_old_output(tmp_path):
    arguments = ["--variable", "multisensor_precipitation_1h_pass2", "-o", tmp_path / "a.png"]
    assert "has no values" in cli("plot", STORED / "v2-kinds" / "mixed.zarr", *arguments, status=2).stderr
