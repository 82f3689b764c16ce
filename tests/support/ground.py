"""Fields whose values tell their own place, so that a test can see where a crop lies."""

import numpy as np

from tests.support import messages as m
from tests.support import packer
from tests.support.timelines import MODELS, at

LATITUDE, LONGITUDE, HOUR = "wind_u", "wind_v", "temperature"  # the channels that hold them
TELLING = [LATITUDE, LONGITUDE, HOUR]


def axis(first, step, count):
    return first + step * np.arange(count)


def grid_of(latitudes, longitudes):
    steps = [abs(values[1] - values[0]) for values in (latitudes, longitudes)]
    scan = 0x40 * bool(latitudes[1] > latitudes[0]) + 0x80 * bool(longitudes[1] < longitudes[0])
    first, last = ((latitudes[end], longitudes[end] % 360) for end in (0, -1))
    return m.latlon(len(latitudes), len(longitudes), first, last, scan, steps=steps)


def message(latitudes, longitudes, fields, run=0, hour=0, *, model="MSM", member=None, discipline=0):
    """`fields` has the values of each parameter, by its category and number."""
    ensemble = {} if member is None else {"template": 1, "after": bytes([3 if member else 0, member, 255])}
    shape = len(latitudes), len(longitudes)
    parts = [
        m.field(
            m.product(code=code, time=hour - run, process=MODELS[model], **ensemble),
            packer.ieee(np.broadcast_to(values, shape).ravel().tolist(), 32),
        )
        for code, values in fields.items()
    ]
    return m.message(*parts, grid=grid_of(latitudes, longitudes), init=at(run), discipline=discipline)


def telling(latitudes, longitudes, run=0, hour=0, *, gap=0, **options):
    """Each point has its latitude, its longitude from 0 to 360, and the valid hour. `gap` is added to the hour."""
    fields = {(2, 2): latitudes[:, None], (2, 3): longitudes % 360, (0, 0): hour + gap}
    return message(latitudes, longitudes, fields, run, hour, **options)


def hours_of(times):
    return ((times - np.datetime64(at(0))) / np.timedelta64(1, "h")).tolist()


def assert_labels_are_right(batch):
    """For a batch of the TELLING channels."""
    latitude, longitude, hour = batch.values[:, :, :3].transpose(2, 0, 1, 3, 4)
    for found, expected in (
        (latitude, batch.latitude[:, None, :, None]),
        (longitude, batch.longitude[:, None, None, :] % 360),
        (hour, np.array(hours_of(batch.valid_time))[:, :, None, None]),
    ):
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-4)
