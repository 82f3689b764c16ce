"""A group has one name wherever the user types it."""

import json

import pytest
import xarray as xr

import gpudecode
from tests.support import messages as m
from tests.support.air import GROUND, field
from tests.support.archives import KINDS, make
from tests.support.command import cli

FIRST, SECOND, THIRD = (m.latlon(first=(north, 130), last=(north - 2, 133)) for north in (40, 30, 20))


def deliver(folder, name, grid, value, variables=("temperature",), time=0):
    fields = (field(variable, GROUND, value, time=time) for variable in variables)
    return m.write(folder, m.message(*fields, grid=grid), name)


def value_of(array):
    (value,) = set(array.ravel())
    return value


def values_under(name, source, tmp_path, **allowed):
    """The temperature of a group, by each way to name it."""
    gpudecode.run(source, tmp_path / f"{name}.zarr", group=name, variable="temperature")
    return {
        value_of(gpudecode.open(source, **allowed)[name].temperature.values),
        value_of(gpudecode.open(source, group=name, units="hPa", **allowed)[name].temperature.values),
        value_of(xr.open_dataset(source, engine="gpudecode", group=name).temperature.values),
        value_of(gpudecode.Loader(source, f"{name}/temperature")[0].values),
        value_of(gpudecode.Loader(source, "temperature", group=name)[0].values),
        value_of(gpudecode.open(tmp_path / f"{name}.zarr")[name].temperature.values),
    }


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_name_means_the_same_everywhere(inbox, tmp_path, kind):
    archive = tmp_path / f"archive.{kind}"
    for name, grid, value, variable in (
        ("c", FIRST, 1, "pressure"),
        ("b", SECOND, 2, "temperature"),
        ("a", THIRD, 3, "temperature"),
    ):
        deliver(inbox, name, grid, value, [variable])
        make(inbox, archive)
    for name, value in (("surface_2", 2), ("surface_3", 3)):
        assert values_under(name, archive, tmp_path, allow=inbox) == {value}
    with pytest.raises(gpudecode.UsageError, match="surface_2/temperature"):
        gpudecode.Loader(archive, "surface/temperature")

    gpudecode.run(archive, tmp_path / "all.zarr")
    assert value_of(gpudecode.open(tmp_path / "all.zarr")["surface"].pressure.values) == 1
    groups = json.loads(cli("inspect", archive, "--json").stdout)["groups"]
    assert {group["group"]: list(group["variables"]) for group in groups}["surface"] == ["pressure"]


@pytest.fixture
def three_grids(inbox):
    deliver(inbox, "a", FIRST, 1, ["pressure"])
    deliver(inbox, "b", SECOND, 2)
    deliver(inbox, "c", THIRD, 3)
    return inbox


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_inspect_shows_the_names_to_type_whatever_is_selected(three_grids, tmp_path):
    text = cli("inspect", three_grids, "--variable", "temperature").stdout
    assert [line.split(":")[0] for line in text.splitlines() if line.startswith("surface")] == [
        "surface_2",
        "surface_3",
    ]
    assert (
        cli("inspect", three_grids, "--fields", "--group", "surface_3")
        .stdout.splitlines()[1:][0]
        .startswith("surface_3")
    )
    assert values_under("surface_2", three_grids, tmp_path) == {2}


def test_an_output_and_a_loader_still_number_the_groups_that_they_have(three_grids, tmp_path):
    gpudecode.run(three_grids, tmp_path / "out.zarr", variable="temperature")
    assert value_of(gpudecode.open(tmp_path / "out.zarr")["surface"].temperature.values) == 2
    assert value_of(gpudecode.Loader(three_grids, "surface/temperature")[0].values) == 2


def test_a_group_that_leaves_out_other_grids_says_so(three_grids):
    with pytest.warns(
        UserWarning, match="surface leaves out the fields of another grid or model: surface_2 .*surface_3"
    ):
        xr.open_dataset(three_grids, engine="gpudecode", group="surface")


def test_an_output_of_one_group_takes_the_later_files_that_fit_it(three_grids, tmp_path):
    output = tmp_path / "out.zarr"
    gpudecode.run(three_grids, output, group="surface_3")
    for grid, value in ((SECOND, 8), (THIRD, 9)):
        assert gpudecode.run(deliver(tmp_path, f"late{value}", grid, value, time=1), output, group="surface_3").ok
    tree = gpudecode.open(output)
    assert (list(tree.children), tree["surface_3"].temperature[0, :, 0, 0].values.tolist()) == (["surface_3"], [3, 9])


@pytest.mark.parametrize("command", ["run", "index", "plot", "inspect"])
def test_a_wrong_name_is_refused_with_the_right_ones(three_grids, tmp_path, command):
    ending = {"run": "zarr", "index": "icechunk", "plot": "png"}.get(command)
    output = ["-o", tmp_path / f"out.{ending}"] if ending else []
    result = cli(command, three_grids, *output, "--group", "isobaric", status=2)
    assert "only surface, surface_2, surface_3" in result.stderr


def test_a_group_that_the_other_options_empty_is_blamed(inbox):
    deliver(inbox, "a", FIRST, 1, ["pressure"])
    deliver(inbox, "b", SECOND, 2)
    with pytest.raises(gpudecode.UsageError, match=r"--group surface: .* what they choose is in surface_2"):
        gpudecode.open(inbox, group="surface", variable="temperature")
