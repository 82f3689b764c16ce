"""Small forecasts of moist air, with values that differ from field to field and from point to point."""

from datetime import timedelta

import numpy as np

from tests.support import labelled, packer
from tests.support import messages as m

CODES = {
    "temperature": (0, 0),
    "dewpoint": (0, 6),
    "dewpoint_depression": (0, 7),
    "specific_humidity": (1, 0),
    "relative_humidity": (1, 1),
    "humidity_mixing_ratio": (1, 2),
    "wind_u": (2, 2),
    "wind_v": (2, 3),
    "gust_u": (2, 23),
    "gust_v": (2, 24),
    "pressure": (3, 0),
    "geopotential_height": (3, 5),
}
GROUND = (1,)
SCREEN = (103, 0, 2)
TEN_METRES = (103, 0, 10)


def isobaric(hpa):
    return (100, -2, hpa)


def field(name, level, values, *, time=0, member=None, **options):
    """Sections 4 to 7 of one field, in float32 as it is given."""
    ensemble = {} if member is None else {"template": 1, "after": labelled.member(member, 3)}
    definition = m.product(code=CODES[name], level=level, time=time, **ensemble, **options)
    return m.field(definition, _floats(values))


def weather(grid=None, run=0, **options):
    """One run of a series 3 h apart: three members at 3 h and 6 h, near the ground and on two pressure levels."""
    random = np.random.default_rng(run)
    init = m.INIT + timedelta(hours=3 * run)
    ranges = {
        GROUND: {"pressure": (95_000, 102_000)},
        SCREEN: {"temperature": (270, 305), "relative_humidity": (20, 100)},
        TEN_METRES: dict.fromkeys(("wind_u", "wind_v", "gust_u", "gust_v"), (-20, 20)),
    }
    for hpa, mean in ((850, 280), (500, 255)):
        ranges[isobaric(hpa)] = {
            "temperature": (mean - 10, mean + 10),
            "relative_humidity": (5, 100),
            "geopotential_height": (1400, 5800),
            **dict.fromkeys(("wind_u", "wind_v"), (-40, 40)),
        }

    def drawn(low, high):
        return random.uniform(low, high, m.ROWS * m.COLUMNS)

    fields = []
    for time in (3, 6):
        for member in range(3):
            for level, variables in ranges.items():
                fields += [
                    field(name, level, drawn(*span), time=time, member=member) for name, span in variables.items()
                ]
            for code, process, start, span in (((1, 8), 1, 0, (time, time + 3)), ((4, 7), 0, time - 3, (0, 900))):
                interval = m.interval(init + timedelta(hours=time), m.time_range(process, time - start))
                definition = m.product(11, code, time=start, after=labelled.member(member, 3) + interval)
                fields.append(m.field(definition, _floats(drawn(*span))))
    return m.message(*fields, grid=grid, init=init, **options)


def _floats(values):
    return packer.ieee(np.broadcast_to(values, m.ROWS * m.COLUMNS).tolist(), 32)
