"""The PairedLoader: the samples of two Loaders, matched by valid time and cropped over the same ground."""

import hashlib
import logging
from dataclasses import fields

from gpudecode.errors import UsageError, log_notice
from gpudecode.loader.batch import Batch
from gpudecode.loader.common_ground import corners_on_common_ground, cover_other_ground
from gpudecode.loader.epochs import Epochs
from gpudecode.loader.loader import Loader
from gpudecode.loader.options import Drawing
from gpudecode.loader.pairs import Pairs, find_pairs
from gpudecode.loader.sides import Side
from gpudecode.loader.training_set import TrainingSet
from gpudecode.phrases import counted

_logger = logging.getLogger("gpudecode")


class PairedLoader(Epochs[tuple[Batch, Batch]]):
    """Pairs of batches from two Loaders, as for downscaling. Each is `(inputs, targets)`, of equal valid times.

    Every sample of `coarse` is an input. Its target is the sample of `fine` whose first step has the same valid time:
    that of the same run if both are of one model, and otherwise that of the newest run. Members are paired by their
    numbers, and a side without members goes with each member of the other. Either side may have the finer grid.

    crop  (rows, columns) of the inputs' points, or one number for both. The targets cover the same ground at their
          own resolution. Without it, each side gives its whole area

    `batch_size`, `crops`, `avoid_nan`, `shuffle`, `seed`, `rank` and `world_size` are as in a Loader, and take the
    place of the two Loaders' own. Each Loader decides its side's channels, steps, normalising, dtype and cache.

    `samples` counts the pairs of all ranks, and `left_out` the samples of both Loaders that have no partner.

    Example:
        coarse = gpudecode.Loader("msm", ["t2m", "u10", "v10"])
        fine = gpudecode.Loader("lfm", ["t2m"])
        for inputs, targets in gpudecode.PairedLoader(coarse, fine, batch_size=8, crop=16, shuffle=True):
            inputs.values, targets.values  # (sample, step, channel, y, x)
    """

    def __init__(
        self,
        coarse: Loader,
        fine: Loader,
        *,
        batch_size: int = 1,
        crop: int | tuple[int, int] | None = None,
        shuffle: bool = False,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        crops: int | None = None,
        avoid_nan: bool = False,
    ) -> None:
        drawing = Drawing.parse(locals())
        inputs, targets = _training_set_of(coarse, "coarse", drawing), _training_set_of(fine, "fine", drawing)
        if inputs.settings.device != targets.settings.device:
            raise UsageError("the two loaders of a PairedLoader need the same device")
        is_one_model = not inputs.models.isdisjoint(targets.models) or not (inputs.models or targets.models)
        pairs = find_pairs(inputs.samples, targets.samples, prefers_own_run=is_one_model)
        corners = corners_on_common_ground(inputs.area, targets.area, drawing.crop)

        sides = [
            Side(found, its_crops, samples, drawing.avoid_nan or bool(drawing.crop and loader._drawing.avoid_nan))
            for loader, found, its_crops, samples in zip(
                (coarse, fine), (inputs, targets), corners.crops, pairs[:2], strict=True
            )
        ]
        partners = hashlib.sha256(pairs.targets.astype("<i8").tobytes()).hexdigest()
        super().__init__(sides, corners, drawing, inputs.samples.digest() + targets.samples.digest() + partners)
        self.left_out = pairs.lone_inputs + pairs.lone_targets
        _tell_of(pairs, inputs, targets, is_one_model=is_one_model)
        if drawing.crop is None and cover_other_ground(inputs.area.geometry, targets.area.geometry):
            _logger.warning(
                "the inputs and the targets cover different ground; pass crop, or give both loaders one bbox"
            )

    def __repr__(self) -> str:
        inputs, targets = (side.sample_shape for side in self._sides)
        return f"<PairedLoader of {counted(self.samples, 'pair')} {inputs} and {targets}, {self.left_out:,} left out>"

    def _given(self, batches: list[Batch]) -> tuple[Batch, Batch]:
        return batches[0], batches[1]


def _training_set_of(loader: Loader, name: str, drawing: Drawing) -> TrainingSet:
    """Log the arguments of a Loader that the PairedLoader's own take the place of."""
    if not isinstance(loader, Loader):
        raise UsageError(f"{name} must be a gpudecode.Loader, not a {type(loader).__name__}")
    replaced = [
        each.name
        for each in fields(Drawing)
        if getattr(loader._drawing, each.name) not in (each.default, getattr(drawing, each.name))
        and not (each.name == "avoid_nan" and drawing.crop)
    ]
    if replaced:
        log_notice(f"{name}: a PairedLoader takes its own {', '.join(replaced)}, and not this Loader's")
    return loader._sides[0].training_set


def _tell_of(pairs: Pairs, inputs: TrainingSet, targets: TrainingSet, *, is_one_model: bool) -> None:
    if pairs.lone_inputs or pairs.lone_targets:
        lone = f"{pairs.lone_inputs:,} of {counted(len(inputs.samples), 'input')}"
        lone += f" and {pairs.lone_targets:,} of {counted(len(targets.samples), 'target')}"
        log_notice(f"{lone} are left out, as they have no partner at their valid time")
    of_other_runs = int((inputs.samples.run[pairs.inputs] != targets.samples.run[pairs.targets]).sum())
    if is_one_model and of_other_runs:
        mixed = f"{of_other_runs:,} of {counted(pairs.inputs.size, 'pair')}"
        log_notice(f"{mixed} take their target from the newest run, as the input's own run has none")
    intervals = {inputs.samples.interval, targets.samples.interval}
    if len(intervals - {None}) > 1:
        _logger.warning("the loaders have different intervals, so only their first steps have equal valid times")
