"""--prefer, held to pandas. LFM is here a model on a grid that lies east of MSM's, and overlaps half of it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpudecode
from tests.support import labelled
from tests.support import messages as m
from tests.support import timelines as t
from tests.support.timelines import assert_same, by_day, deliver, forecast, instant, steps, table

LFM = {"model": "LFM", "grid": m.latlon(first=(40, 132), last=(38, 135))}
SITES = [("west", 40, 130), ("both", 40, 132), ("east", 40, 135)]


@pytest.fixture
def inbox(tmp_path):
    return deliver(tmp_path, forecast(0, 48), forecast(6, 10, 0.5, since_start=True, **LFM))


def by_site(rows):
    return rows.set_index("site", append=True).sort_index()


@pytest.mark.parametrize("options", [{"latest": True}, {"every": "30min"}, {"every": "2h"}])
@pytest.mark.parametrize("order", [("LFM", "MSM"), ("MSM", "LFM")])
def test_each_value_is_that_of_the_first_model_that_has_one(inbox, order, options):
    options |= {"points": SITES, "accumulate": "1h", "variable": "temperature,precipitation_1h"}
    first, second = (by_site(table(inbox, model=model, **options)[0]) for model in order)
    rows = by_site(table(inbox, prefer=order, **options)[0])
    names = ["temperature", "precipitation_1h"]
    assert_same(rows[names], first[names].combine_first(second[names]))

    from_first = first[names].reindex(rows.index).notna()
    from_second = rows[names].notna() & ~from_first
    used = zip(from_first.any(axis=1), from_second.any(axis=1), strict=True)
    assert rows.model.fillna("").tolist() == ["+".join(np.array(order)[list(each)]) for each in used]
    runs = rows.model.dropna().str[:3].map({"MSM": "2026-07-14 00:00:00", "LFM": "2026-07-14 06:00:00"})
    assert rows.init_time[runs.index].tolist() == runs.tolist()


@pytest.mark.parametrize("every", [None, "30min"])
def test_a_day_takes_each_part_from_the_first_model(inbox, every):
    rows, notices = table(inbox, prefer="LFM,MSM", points=SITES, daily="sum,mean,max", every=every)
    day = rows.loc["2026-07-14"].set_index("site")
    assert day.model.fillna("").tolist() == ["MSM", "LFM+MSM", ""]
    both = t.rain_of(0, 0, 6) + t.rain_of(6, 6, 16) + t.rain_of(0, 16, 24)
    assert day.precipitation_daily_sum.tolist()[:2] == pytest.approx([t.rain_of(0, 0, 24), both])
    assert notices == "surface: without a value in any model at some times, and null there: east"

    fine, _ = table(inbox, prefer="LFM,MSM", points=SITES, every=every)
    for site in ("west", "both"):
        temperature = fine[fine.site == site].temperature.dropna()
        assert day.temperature_daily_max[site] == pytest.approx(by_day(temperature).max()["2026-07-14"])
        if every or site == "west":
            assert day.temperature_daily_mean[site] == pytest.approx(by_day(temperature).mean()["2026-07-14"])


def test_totals_since_the_start_are_not_mixed_with_hourly_ones(inbox):
    rows, notices = table(inbox, prefer="LFM,MSM", points=SITES[1:2])
    assert rows.precipitation_accum[t.at(16)] == t.rain_of(6, 15.5, 16)
    assert rows.precipitation_accum.sum() == t.rain_of(0, 0, 6) + t.rain_of(6, 6, 16) + t.rain_of(0, 16, 48)
    assert "precipitation_accum: these cover intervals of different lengths" in notices


def test_a_new_grid_has_the_ground_of_all_models(inbox, tmp_path):
    options = {"prefer": "lfm,msm", "regrid": 1, "valid_time": "2026-07-14T10"}
    assert gpudecode.run(inbox, tmp_path / "a.nc", **options).ok
    stored, lazy = xr.load_dataset(tmp_path / "a.nc"), gpudecode.open(inbox, **options)["surface"]
    for grid in (stored, lazy):
        assert grid.longitude.values.tolist() == [130, 131, 132, 133, 134, 135]
        assert grid.temperature.values[0, 0].tolist() == [t.temperature_of(0, 10)] * 2 + [t.temperature_of(6, 10)] * 4
        assert "init_time" not in grid.coords
    assert lazy.model.values[0, 0].tolist() == ["MSM"] * 2 + ["LFM"] * 4
    words = dict(zip(stored.model.flag_values, stored.model.flag_meanings.split(), strict=True))
    assert [words[code] for code in stored.model.values[0, 0]] == lazy.model.values[0, 0].tolist()


def test_members_and_levels_are_matched_by_their_labels(tmp_path):
    def ensemble(model, base, members, levels, hours):
        return [
            instant(0, hour, base + member + level, model=model, member=member, level=(100, 0, 100 * level))
            for hour in hours
            for member in members
            for level in levels
        ]

    inbox = deliver(
        tmp_path, ensemble("LEPS", 0, (0, 1), (850,), (0,)), ensemble("MEPS", 10, (0, 1), (500, 850), (0, 3))
    )
    options = {"prefer": "LEPS,MEPS", "member": "0..1", "ensemble": "mean", "keep_members": True}
    rows, _ = table(inbox, **options)
    members, means = rows[rows.member.notna()], rows[rows.member.isna()]
    assert members.temperature.tolist() == [510, 850, 511, 851, 510, 860, 511, 861]
    assert members.model.tolist() == ["MEPS", "LEPS"] * 2 + ["MEPS"] * 4
    assert means.temperature_mean.tolist() == [510.5, 850.5, 510.5, 860.5]
    assert means.model.tolist() == ["MEPS", "LEPS", "MEPS", "MEPS"]
    stream = gpudecode.to_arrow(inbox, points=t.SITE, **options).read_pandas()
    assert stream.model.tolist() == rows.model.tolist()


def test_a_model_that_is_absent_left_out_or_alone_with_a_variable_is_named(inbox):
    deliver(inbox.parent, forecast(0, 3, model="GSM"), [instant(0, hour, 1, t.U) for hour in steps(0, 48)])
    rows, notices = table(inbox, prefer="LEPS,LFM,MSM", points=SITES[1:2], every="1h")
    assert notices.splitlines() == [
        "--prefer: the sources have nothing of LEPS",
        "--prefer leaves out GSM, which it does not name",
        "wind_u: only in MSM",
    ]
    assert rows.model[t.at(10)] == "LFM+MSM"


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ([], {"points": None}, "needs places that the models have in common"),
        ([], {"prefer": "LMF,MSM"}, "LMF is no model. The sources have MSM, LFM"),
        ([], {"prefer": "GFS"}, "none of these models"),
        ([], {"prefer": "A,B,C,D,E,F,G"}, "at most 6"),
        ([instant(0, 0, 1, model="MEPS", member=0)], {"prefer": "MSM,MEPS"}, "has no members in MSM, and has members"),
        (
            [instant(0, 0, 1, t.U), instant(0, 0, 1, t.U, model="GSM", grid=labelled.lambert())],
            {"prefer": "MSM,GSM"},
            "wind_u follows the axes of the grid of GSM; add --earth-winds",
        ),
    ],
)
def test_refusals(inbox, more, options, message):
    deliver(inbox.parent, *more)
    with pytest.raises(gpudecode.UsageError, match=message):
        table(inbox, **{"prefer": "LFM,MSM"} | options)


def test_the_file_can_be_written_again(inbox, tmp_path):
    for options in ({}, {"daily": "sum"}, {"every": "1h"}):
        assert gpudecode.run(inbox, tmp_path / "a.csv", prefer="LFM,MSM", points=SITES, **options).ok
    assert pd.read_csv(tmp_path / "a.csv").model.nunique() == 3


def test_the_local_parameters_of_two_centres_are_not_joined(tmp_path):
    inbox = deliver(tmp_path, instant(0, 0, 2, (19, 250)), instant(0, 1, 3, (19, 250), centre=98))
    with pytest.raises(gpudecode.UsageError, match=r"is the parameter 0\.19\.250@34 in MSM, and is the parameter"):
        table(inbox, prefer="MSM,98/*")


@pytest.mark.parametrize(("order", "site"), [("GSM,LFM", "both"), ("LFM,GSM", "west")])
def test_a_coarse_model_gives_the_days_that_it_gives_alone(tmp_path, order, site):
    """In Japan, its steps of 6 hours reach across midnight."""
    inbox = deliver(tmp_path, forecast(0, 120, 6, model="GSM"), forecast(0, 120, **LFM))
    options = {
        "points": SITES,
        "daily": "sum,mean,min,max",
        "timezone": "Asia/Tokyo",
        "valid_time": "2026-07-15..2026-07-18",
    }
    alone, joined = (table(inbox, **options, **more)[0] for more in ({"model": "GSM"}, {"prefer": order}))
    names = [name for name in alone if name.startswith("temperature" if site == "both" else ("temp", "precip"))]
    assert_same(joined[joined.site == site][names], alone[alone.site == site][names])


def test_group_names_the_joined_group(inbox):
    deliver(inbox.parent, instant(0, 0, 1, level=(100, 0, 85000)))
    rows, _ = table(inbox, prefer="LFM,MSM", points=SITES, group="surface")
    assert "group" not in rows
    assert {"LFM", "MSM"} <= set(rows.model)
    with pytest.raises(gpudecode.UsageError, match="isobaric, surface"):
        table(inbox, prefer="LFM,MSM", group="surface_2")
