"""The labels of a loader's batches, and their values as ecCodes and plain arithmetic give them."""

from contextlib import contextmanager
from datetime import timedelta
from unittest import mock

import numpy as np

from gpudecode.loader import training_set as making
from tests.support.reference import read_expected

HOUR = np.timedelta64(1, "h")
# The code and the level of each channel that the tests use.
CHANNELS = {
    "temperature_1p5m": ((0, 0, 0), 1.5),
    "pressure_msl": ((0, 3, 1), None),
    "wind_u_10m": ((0, 2, 2), 10),
    "precipitation_accum": ((0, 1, 8), None),
    "temperature": ((0, 0, 0), None),
    "wind_u": ((0, 2, 2), None),
    "wind_u@850": ((0, 2, 2), 850),
    "wind_u@500": ((0, 2, 2), 500),
    "temperature@500": ((0, 0, 0), 500),
}


class Reference:
    """The fields of some files, as ecCodes reads them."""

    def __init__(self, paths):
        self._fields = {
            (field.code, field.level, field.init_time, field.member or 0, field.lead_time): field.values
            for field in read_expected(paths)
        }

    def field(self, channel, run, member, lead_time):
        if channel in CHANNELS:
            return self._fields[*CHANNELS[channel], run, member, lead_time].astype(np.float32)
        start = lead_time - int(channel.removeprefix("precipitation_").removesuffix("h")) * HOUR
        amount = self.field("precipitation_accum", run, member, lead_time)
        if start:
            amount = np.maximum(amount - self.field("precipitation_accum", run, member, start), 0)
        return amount

    def values_of(self, loader, batch, origin=(0, 0)):
        _, steps, _, rows, columns = batch.values.shape
        interval = np.timedelta64(loader.interval or timedelta(0))
        samples = []
        for run, member, first, row, column in zip(
            batch.init_time, batch.member, batch.lead_time, batch.row + origin[0], batch.column + origin[1], strict=True
        ):
            times = [(first + step * interval).astype("m8[s]") for step in range(steps)]
            whole = np.array([[self.field(name, run, member, time) for name in loader.channels] for time in times])
            samples.append(whole[..., row : row + rows, column : column + columns])
        return np.array(samples)

    def assert_gives(self, loader, origin=(0, 0)):
        batches = list(loader)
        assert len(batches) == len(loader) > 0
        for batch in batches:
            np.testing.assert_array_equal(batch.values, self.values_of(loader, batch, origin), strict=True)
        return batches


def labels_of(batches, *, corners=False):
    """For each sample its run, member and lead time in hours, and its row and column if they are asked for."""
    labels = []
    for batch in batches:
        columns = [batch.init_time.astype(str), batch.member, batch.lead_time // HOUR]
        columns += [batch.row, batch.column] if corners else []
        labels += zip(*(column.tolist() for column in columns), strict=True)
    return labels


@contextmanager
def counting_fetches():
    with mock.patch.object(making, "fetch_step", wraps=making.fetch_step) as fetch:
        yield fetch
