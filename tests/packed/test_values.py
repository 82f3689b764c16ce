"""A packed store and an index give the values that ecCodes and the formula give, through stock xarray."""

import pickle

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.samples import PRODUCTS
from tests.support import labelled, reference
from tests.support import messages as m
from tests.support.archives import HALVES, KINDS, THIRDS, for_xarray, make, scanned_as, sharing, stock_tree


@pytest.fixture(params=KINDS)
def archive(request, tmp_path):
    return tmp_path / f"out.{request.param}"


def temperature(archive):
    return stock_tree(archive)["surface"].temperature.values


def _is_of(field, name, group):
    return name.startswith(field.group) and group.grib_grid == str(field.grid)


@pytest.mark.slow
@pytest.mark.parametrize("product", PRODUCTS)
def test_every_sample_product_agrees_with_eccodes(sample, tmp_path, product):
    paths = sample(product, None if product == "lfm-terrain" else (12,))
    fields = gpudecode.scan(paths)
    assert make(paths, tmp_path / "out.zarr").fields_written == len(fields)
    assert make(paths, tmp_path / "out.icechunk").fields_written == len(fields)
    trees = [stock_tree(tmp_path / f"out.{kind}") for kind in KINDS]

    # A chunk costs zarr-python a millisecond, so about 40 fields stand for a product. The first has its own bitmap.
    stride = len(fields) // 40 + 1
    for number, handle in enumerate(handle for path in paths for handle in reference.messages(path)):
        if number % stride == 0:
            expected = reference.expected_of(handle)
            for tree in trees:
                field = fields[number]
                (group,) = (node for name, node in tree.children.items() if _is_of(field, name, node))
                array = group[field.variable]
                place = tuple(array.indexes[axis].get_loc(getattr(expected, axis)) for axis in array.dims[:-2])
                reference.assert_agrees(array.variable[place].values, expected)


def test_both_have_the_layout_and_the_labels_of_the_default_store(sample, archive, tmp_path):
    options = {"member": "-1..1", "variable": "temperature_1p5m,precipitation_accum"}
    gpudecode.run(sample("leps", (3, 6)), tmp_path / "default.zarr", **options)
    assert make(sample("leps", (3, 6)), archive, **options).ok
    xr.testing.assert_identical(
        gpudecode.open(archive, allow=archive.anchor).load(), gpudecode.open(tmp_path / "default.zarr")
    )


def test_dask_computes_on_copies_that_have_been_pickled(sample, archive):
    paths = sample("leps", (3,))
    make(paths, archive, variable="temperature_1p5m")
    expected = [field.values for field in reference.read_expected(paths) if field.code == (0, 0, 0)]
    store, options = for_xarray(archive)
    stock = xr.open_zarr(store, group="surface", **options)
    ours = gpudecode.open(archive, allow=archive.anchor)["surface"].to_dataset().chunk(member=7)
    for dataset in (stock, ours):
        highest = pickle.loads(pickle.dumps(dataset.temperature_1p5m.max("member", skipna=False)))
        assert highest.chunks
        np.testing.assert_array_equal(highest.compute().squeeze(), np.max(expected, 0).astype(np.float32))


def test_every_packing(archive, inbox):
    data, cases = m.every_packing()
    assert make(m.write(inbox, data), archive).ok
    expected = np.array([case.expected for case in cases], np.float32)
    np.testing.assert_array_equal(temperature(archive).reshape(len(cases), -1), expected)


@pytest.mark.parametrize("first", [0x00, 0x30, 0xC0])
def test_fields_in_every_scanning_order_share_one_array(archive, inbox, tmp_path, first):
    values = np.arange(12).reshape(3, 4)
    scans = [first, *(scan for scan in range(0, 0x100, 0x10) if scan != first)]
    m.write(inbox, b"".join(scanned_as(scan, values + step, THIRDS, step) for step, scan in enumerate(scans)))
    assert make(inbox, archive).ok
    expected = np.where(np.reshape(THIRDS, (3, 4)), values + np.arange(16)[:, None, None], np.nan)

    gpudecode.run(archive, tmp_path / "later.zarr")
    for output in (archive, tmp_path / "later.zarr"):
        found = stock_tree(output)["surface"].temperature.sel(latitude=[40, 39, 38], longitude=[130, 131, 132, 133])
        np.testing.assert_array_equal(found[0], expected)


def test_a_grid_without_rows(archive, inbox):
    reduced = m.latlon(3, None, points=12, row_lengths=(3, 4, 5), gaussian=2)
    m.write(inbox, m.message(m.field(), m.field(m.product(time=1), m.counting(20)), grid=reduced))
    assert make(inbox, archive).ok
    assert temperature(archive).tolist() == [[list(range(12)), list(range(20, 32))]]


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_field_keeps_its_bitmap_whichever_its_array_has(archive, inbox, tmp_path, one_by_one):
    days = [sharing([True] * 12, steps=(0,)), sharing(THIRDS, day=1), sharing(HALVES, day=2), sharing(THIRDS, day=3)]
    notices = []
    for day, (data, _) in enumerate(days):
        m.write(inbox, data, f"{day}.bin")
        if one_by_one or day == 3:
            notices += make(inbox, archive).notices
    assert any("2 fields copied into the index" in notice for notice in notices) == (archive.suffix == ".icechunk")

    gpudecode.run(archive, tmp_path / "later.zarr")
    for output in (archive, tmp_path / "later.zarr"):
        for found, (_, values) in zip(temperature(output), days, strict=True):
            np.testing.assert_array_equal(found[: len(values)], values)


def test_a_window_that_comes_to_depend_on_the_run(archive, inbox):
    for name, data in (("a", labelled.february_from_january()), ("b", labelled.march_from_february())):
        assert make(m.write(inbox, data, name), archive).ok
    surface = stock_tree(archive)["surface"]
    (name,) = surface.data_vars
    assert (surface[f"{name}_window"].values / np.timedelta64(1, "D")).tolist() == [[28], [31]]
    assert labelled.at_first_point(surface[name]) == [275, 278]


def test_duplicates_are_taken_once_if_they_agree_and_fail_if_they_differ(archive, inbox):
    m.write(inbox, m.message(), "a")
    m.write(inbox, m.message(m.field(case=m.packer.jma(list(range(12))))), "b")
    assert make(inbox, archive).ok
    m.write(inbox, m.message(m.field(case=m.counting(1))), "c")
    for _ in range(2):
        (failure,) = make(inbox, archive).failures
        assert failure.source == (inbox / "c").as_posix()
        assert "its values differ" in failure.cause
        assert temperature(archive).ravel().tolist() == list(range(12))
    (inbox / "c").unlink()
    assert make(inbox, archive).ok
    assert temperature(archive).ravel().tolist() == list(range(12))
