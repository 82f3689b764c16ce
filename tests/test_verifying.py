"""The guide to verification, on files shaped like JMA's analysed rain. The scores are worked out here by hand."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.support import maps
from tests.support import messages as m

GUIDE = Path(__file__).parents[1] / "docs" / "verifying.md"


def test_the_guide_gives_the_scores_of_their_definitions(tmp_path, monkeypatch):
    """The forecast is on the new grid itself, and each of its cells has 2 by 2 analysed ones."""
    coarse = maps.Grid(21, 25, 40, 130, (0.5, 0.5))
    fine = maps.Grid(42, 50, 40.125, 129.875, (0.25, 0.25))
    forecast = coarse.random(0, 2, 3)
    fields = [maps.total(forecast[step, n], 3 * step, 3 * step + 3, n) for step in range(2) for n in range(3)]
    maps.write(tmp_path / "meps", coarse.section, *fields)
    hours = fine.random(1, 12) / 3  # an hour's amount, every 30 minutes
    for number, values in enumerate(hours, 1):
        end = m.INIT + timedelta(minutes=30 * number)
        definition = m.product(8, (1, 200), time=-1, after=m.interval(end, m.time_range(1, 1)))
        maps.write(tmp_path / "analysed", fine.section, maps.field(values, definition), name=f"{number}", init=end)

    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL):
        exec(code, names)

    weights = np.cos(np.radians(fine.latitude)).reshape(21, 2, 1, 1)
    sums = hours[1::2].reshape(2, 3, 21, 2, 25, 2).sum(axis=1)
    observed = (sums * weights).sum(axis=(2, 4)) / (2 * weights.sum(axis=(1, 3))) >= 5
    control = forecast[:, 0] >= 5
    o, f = (sliding_window_view(each, (3, 3), (1, 2)).mean(axis=(3, 4)) for each in (observed, control))
    assert {name: names[name].item() for name in ("bias", "threat", "fss", "brier")} == pytest.approx(
        {
            "bias": control.sum() / observed.sum(),
            "threat": (control & observed).sum() / (control | observed).sum(),
            "fss": 1 - ((o - f) ** 2).sum() / (o**2 + f**2).sum(),
            "brier": (((forecast >= 5).mean(axis=1) - observed) ** 2).mean(),
        }
    )
