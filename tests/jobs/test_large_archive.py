"""One more file costs the same in a large archive, counted in requests and bytes."""

import tracemalloc

import numpy as np
import pytest

import gpudecode
from gpudecode.ledger import pages
from tests.support import messages as m
from tests.support import packer
from tests.support.command import cli
from tests.support.forecasts import assert_holds, deliver, forecast
from tests.support.reference import open_store

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("options", [{}, {"points": [("a", 40, 135)]}], ids=["maps", "sites"])
def test_an_append_to_four_times_the_runs_lists_nothing_more_and_moves_few_more_bytes(
    flaky, inbox, name, options, monkeypatch
):
    monkeypatch.setattr(pages, "PAGE_ENTRIES", 8)

    def cost(runs):
        flaky.meddle = flaky.honest
        flaky.restore({f"in/{run:04}": forecast(run, variables=["wind_u"]) for run in range(runs)})
        assert gpudecode.run(f"{flaky.url}/in", f"{flaky.url}/{name}", **options).ok
        (inbox / "new").write_bytes(forecast(runs - 1, steps=[2], variables=["wind_u"]))
        before, moved, listed = flaky.files, [], []

        def count(verb, key, honest):
            result = honest()
            if verb == "ls":
                listed.extend(result)
            elif verb == "cat_file" and "_time" not in key:
                moved.append(len(result))
            return result

        flaky.meddle, flaky.calls = count, []
        assert gpudecode.run(inbox, f"{flaky.url}/{name}", **options).fields_written == 1
        moved += [len(data) for key, data in flaky.files.items() if before.get(key) != data and "_time" not in key]
        return len(flaky.calls), len(listed), sum(moved)

    (requests, listed, moved), (more_requests, more_listed, more_moved) = cost(200), cost(800)
    assert more_listed == listed
    assert more_requests < 1.5 * requests  # with such small pages, the trees have grown by a level
    assert more_moved < 1.5 * moved


def test_a_ledger_of_many_pages_keeps_everything_and_leaves_nothing_behind(inbox, output, monkeypatch, small_objects):
    monkeypatch.setattr(pages, "PAGE_ENTRIES", 2)
    monkeypatch.setattr("gpudecode.archive.planner._BLOCKS_ALWAYS_LISTED", 0)
    fields = {}
    for run in [3, 1, 4, 0, 5, 9, 2, 6]:
        fields |= deliver(inbox / str(run), run=run)
        assert gpudecode.run(inbox / str(run), output).ok
    left = set(output.glob("_gpudecode/**/*"))
    assert gpudecode.run(inbox, output).files_unchanged == 8  # which sweeps away all that is not named
    assert set(output.glob("_gpudecode/**/*")) == left
    assert len(list(output.glob("_gpudecode/pages/*"))) > 8
    assert_holds(output, fields)
    cli("status", output, "--verify")


@pytest.mark.parametrize("scan", [0x00, 0x10, 0x20, 0x30])
def test_sites_from_a_constant_field_with_a_bitmap_are_as_from_the_whole_grid(tmp_path, monkeypatch, scan):
    present = np.random.default_rng(scan).random(12) < 0.5
    case = packer.masked(packer.constant(int(present.sum()), packer.UNSCALED._replace(reference=7.5)), present)
    source = m.write(tmp_path, m.message(m.field(case=case), grid=m.latlon(scan=scan)))
    sites = [(f"{north} {east}", north, east) for north in (40, 39, 38) for east in (130, 131, 132, 133)]
    gpudecode.run(source, tmp_path / "whole.zarr")
    monkeypatch.setattr("gpudecode.values.fields.decode_batch", None)
    assert gpudecode.run(source, tmp_path / "sites.zarr", points=sites).ok
    whole, at_sites = (
        open_store(tmp_path / name)["surface"].temperature.values for name in ("whole.zarr", "sites.zarr")
    )
    assert 0 < np.isnan(whole).sum() < 12
    np.testing.assert_array_equal(at_sites.ravel(), whole.ravel())


@pytest.mark.parametrize("options", [{"points": [("a", 39, 131)]}, {"bbox": "131,39,131.01,39.01"}], ids=str)
def test_a_site_or_a_region_of_a_huge_constant_field_takes_little_memory(tmp_path, options, monkeypatch):
    side = 16384
    source = m.write(tmp_path, m.blank(m.latlon(side, side), side * side))
    monkeypatch.setattr("tempfile.TemporaryFile", None)  # nor does it go to the disk
    tracemalloc.start()
    try:
        assert gpudecode.run(source, tmp_path / "out.zarr", **options).fields_written == 1
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 64 << 20
    assert open_store(tmp_path / "out.zarr")["surface"].temperature.notnull().all()
