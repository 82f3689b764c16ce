"""The Loader: batches of the samples of one model, on one grid."""

import warnings
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Unpack

import numpy as np
from numpy.typing import DTypeLike

from gpudecode.backends.choice import open_backend
from gpudecode.errors import log_notice, warn_of
from gpudecode.grib.labels import duration_label
from gpudecode.loader.batch import Batch
from gpudecode.loader.corners import Corners
from gpudecode.loader.crops import Crops
from gpudecode.loader.epochs import Epochs, threads_for
from gpudecode.loader.moments import statistics_of
from gpudecode.loader.options import Drawing, Settings, SourceOptions
from gpudecode.loader.sides import Side
from gpudecode.loader.training_set import TrainingSet
from gpudecode.phrases import counted
from gpudecode.request.request import check_names
from gpudecode.sources.listing import Sources, as_patterns


class Loader(Epochs[Batch]):
    """Batches for training, from GRIB files, a packed store or an index. Fields stay packed until they are cropped.

    A batch has `values`. For each sample it has the `valid_time` of each step, the `init_time` and `lead_time` of
    the first, the `member`, and the `latitude`, `longitude`, first `row` and first `column` of its crop.

    sources     a path, a folder, a glob or a URL, or a list of them
    channels    in this order: a variable, one at a level (`wind_u@850`), a window (`precipitation_3h`), or a
                formula (`dewpoint_2m`); each also under a short name (`t@850`, `d2m`), and at several levels
                (`t@850,500`)
    static      channels without time, such as `terrain_height`, which come after the others in every step. Their
                file is among the sources, and may be of any date
    along       "lead_time" takes a sample's steps from one run. "valid_time" takes each from the newest run that
                has all channels at its time, which is how analyses and radar files make sequences
    batch_size  the samples in a batch; the last may have fewer
    steps       a sample is one member at so many times, which are `interval` apart
    interval    by default the shortest between two times of the sources
    crop        (rows, columns) of a random crop, or one number for both; with `avoid_nan`, of one without NaN
    crops       how many an epoch takes of each sample: by default 1, or up to 8 if the fields outgrow the cache
    shuffle     in an order that `seed` and the epoch decide; each pass is the next epoch
    normalize   what `statistics()` has returned; a value becomes (value - mean) / std
    dtype       float32 or float16
    device      True for this thread's current GPU, or the number of one, keeps the cache there and gives CuPy arrays
    cache       the most memory for packed fields
    rank        of `world_size` processes, which get different samples and equal numbers of batches
    threads     that work ahead; by default one a core up to 8, and 16 for remote sources
    backend     "auto", "cuda", "cpu" or "numpy"

    It also takes these keywords of `run`: `init_time`, `lead_time`, `valid_time` (in UTC), `member`, `level`,
    `model`, `group`, `bbox`, `regrid`, `interpolate`, `units`, `earth_winds`, `mirror`, `storage_options`,
    `plain_as_control`, `join_models` and `join_codes`.

    `samples` counts the samples of all ranks, and `left_out` those that lack a field. `failures` names the input
    that could not be scanned. `channels` names all channels of a batch. `crops` and `interval` are as given, or as
    the loader has chosen them. A field that turns out to be damaged raises InputError when its batch is due.

    Example:
        channels = ["temperature_1p5m", "precipitation_3h"]
        loader = gpudecode.Loader("leps", channels, batch_size=8, crop=64, avoid_nan=True, shuffle=True)
        for batch in loader:
            batch.values  # (sample, step, channel, y, x)
    """

    def __init__(
        self,
        sources: Sources,
        channels: str | Iterable[str],
        *,
        batch_size: int = 1,
        steps: int = 1,
        crop: int | tuple[int, int] | None = None,
        shuffle: bool = False,
        seed: int = 0,
        normalize: Mapping[str, Mapping[str, Any]] | None = None,
        dtype: DTypeLike = "float32",
        device: bool | int = False,
        cache: int | str = "4GiB",
        rank: int = 0,
        world_size: int = 1,
        interval: str | timedelta | None = None,
        crops: int | None = None,
        avoid_nan: bool = False,
        threads: int | None = None,
        backend: str = "auto",
        along: str = "lead_time",
        static: str | Iterable[str] = (),
        **options: Unpack[SourceOptions],
    ) -> None:
        settings, drawing = Settings.parse(locals()), Drawing.parse(locals())
        check_names(options, SourceOptions.__annotations__, "Loader")
        engine, warning = open_backend(settings.backend, settings.device)
        if warning:
            warnings.warn(warning, stacklevel=2)

        found = TrainingSet(as_patterns(sources), settings, options, engine)
        warn_of(found.failures)
        samples = found.samples
        side = Side(found, Crops(found.area, drawing.crop), np.arange(len(samples)), drawing.avoid_nan)
        super().__init__([side], Corners.anywhere(side.crops), drawing, samples.digest())

        self.channels = settings.names
        self.left_out = samples.left_out
        self.interval = None if samples.interval is None else timedelta(seconds=samples.interval)
        self.failures = tuple(found.failures)
        if self.left_out:
            total = counted(self.samples + self.left_out, "sample")
            log_notice(f"{self.left_out:,} of {total} are left out: {samples.why_left_out}")

    def __repr__(self) -> str:
        spacing = f", steps {duration_label(self.interval)} apart" if self.interval else ""
        shape = self._sides[0].sample_shape
        return f"<Loader of {counted(self.samples, 'sample')} {shape}{spacing}, {self.left_out:,} left out>"

    def statistics(self) -> dict[str, dict[str, Any]]:
        """Each channel's `mean`, `std`, `min` and `max`, and the `count` of its values, as plain numbers for JSON.

        They are taken on the CPU, over the uncropped fields of all ranks' samples, and before any normalising.
        Each channel also has the `version` of this form.
        """
        found = self._sides[0].training_set
        backend, _ = open_backend("auto" if found.settings.device is not None else found.settings.backend)
        return statistics_of(found, backend, threads_for(found))

    def _given(self, batches: list[Batch]) -> Batch:
        return batches[0]
