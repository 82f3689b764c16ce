"""Our NetCDF files before IOOS's checker for the CF conventions; our stores too, which it reads as NetCDF."""

import numpy as np
import pytest
import xarray as xr
from compliance_checker.cf.cf import CF1_11Check
from compliance_checker.suite import CheckSuite

import gpudecode
from tests.support import grids, kinds
from tests.support import labelled as lab
from tests.support import messages as m

REQUIRED = 3  # the weight of a rule that is no mere recommendation
NO_ERRORS = ("found in same group", "long_name or/and standard_name is highly recommended")

WEATHER = m.message(m.field(m.product(code=(191, 192))), m.field(m.product()), m.field(m.product(code=(13, 192))))
STORES = {
    "windows by run": (lab.february_from_january() + lab.march_from_february(), {}),
    "reforecast": (lab.reforecast(2024, 280), {"ensemble": "mean,spread", "keep_members": True}),
    "categories": (WEATHER, {}),
    "hybrid": (lab.on_hybrid_level(1, [0, 2000, 0, 0, 0.25, 1]), {}),
    "altitude": (m.message(m.field(m.product(level=(102, 0, 500)))), {}),
    "Lambert": (lab.wind("u", 1) + lab.wind("v", 1), {}),
    "turned at sites": (lab.wind("u", 1) + lab.wind("v", 1), {"points": "34.25,-118", "earth_winds": True}),
    "rotated": (m.message(grid=m.latlon(pole=(-40, 10))), {}),
    "time bounds": (kinds.over(0, 3, 1, (1, 8)) + kinds.over(3, 6, 1, (1, 8)) + kinds.of([1], (0, 0)), {"units": "mm"}),
    "mode": (kinds.of([1], (1, 19), member=0), {"ensemble": "mode", "probability": "precipitation_type==1"}),
    "rates": (
        kinds.over(0, 3, 1, (1, 7), process=0) + kinds.over(0, 3, 1, (4, 7)) + kinds.of([1], (20, 0)),
        {"accumulate": "3h", "units": "mm/h,W/m2,ug/m3"},
    ),
    "azimuthal": (m.blank(grids.azimuthal(), int.from_bytes(grids.azimuthal()[6:10])), {}),
}


def errors_of(store, group, netcdf):
    dataset = xr.open_zarr(store, group=group, decode_cf=False).load().drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs.pop("_FillValue", None)
        if "flag_values" in variable.attrs:  # JSON has no types of number
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], variable.dtype)
    if "site" in dataset.coords:
        dataset["site"] = dataset.site.astype(object)
    dataset.to_netcdf(netcdf, engine="netcdf4", encoding={name: {"_FillValue": None} for name in dataset.variables})
    return errors_in(netcdf)


def errors_in(netcdf):
    suite = CheckSuite()
    suite.checkers["cf"] = CF1_11Check
    results, _ = suite.run_all(suite.load_dataset(str(netcdf)), ["cf"])["cf"]
    messages = [text for result in results if result.weight == REQUIRED for text in result.msgs]
    return [text for text in messages if not any(harmless in text for harmless in NO_ERRORS)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STORES)
def test_no_requirement_is_broken(tmp_path, name):
    content, options = STORES[name]
    store = tmp_path / "out.zarr"
    assert gpudecode.run(m.write(tmp_path, content), store, **options).ok
    (group,) = gpudecode.open(store).children
    assert errors_of(store, group, tmp_path / "out.nc") == []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STORES)
def test_no_requirement_is_broken_in_a_netcdf_file(tmp_path, name):
    content, options = STORES[name]
    assert gpudecode.run(m.write(tmp_path, content), tmp_path / "out.nc", **options).ok
    assert errors_in(tmp_path / "out.nc") == []


def test_conventions_stand_at_the_root_alone(tmp_path):
    gpudecode.run(m.write(tmp_path, WEATHER + STORES["hybrid"][0]), tmp_path / "out.nc")
    with xr.open_datatree(tmp_path / "out.nc") as tree:
        assert ["Conventions" in node.attrs for node in tree.subtree] == [True, False, False]


@pytest.mark.parametrize(
    ("content", "positive"),
    [
        (lab.on_hybrid_level(1, [0, 2000, 0, 0, 0.25, 1]), "down"),
        (lab.on_hybrid_level(1, [0, 2000, 0, 1, 0.25, 0]), "up"),
        (kinds.of([1], (0, 0), level=(105, 0, 1), centre=34), "up"),
        (kinds.of([1], (0, 0), level=(150, 0, 1), centre=78), "down"),
    ],
    ids=["coefficients from the top", "coefficients from the ground", "JMA", "DWD"],
)
def test_model_levels_say_which_way_they_count(tmp_path, content, positive):
    gpudecode.run(m.write(tmp_path, content), tmp_path / "out.nc")
    level = xr.load_dataset(tmp_path / "out.nc").level
    assert (level.axis, level.positive) == ("Z", positive)
