"""Which sample of the targets goes with each sample of the inputs."""

from typing import NamedTuple

import numpy as np

from gpudecode.errors import UsageError
from gpudecode.loader.samples import Samples
from gpudecode.loader.survey import Integers
from gpudecode.model.layout import run_label


class Pairs(NamedTuple):
    """For each pair, a sample of the inputs and one of the targets."""

    inputs: Integers
    targets: Integers
    lone_inputs: int
    lone_targets: int  # whose valid time and member no input has


def find_pairs(inputs: Samples, targets: Samples, *, prefers_own_run: bool) -> Pairs:
    """Each input is paired with the newest run that has its valid time. Raises UsageError if there is no pair.

    Members are paired by their numbers. A side without members goes with every member of the other.
    """
    spreads = targets.has_members and not inputs.has_members
    members = np.unique(targets.member) if spreads else np.zeros(1, np.int64)
    asking = np.arange(len(inputs)).repeat(members.size)
    wanted = np.tile(members, len(inputs)) if spreads else inputs.member * targets.has_members

    asked = np.stack([inputs.valid_time[asking], wanted, inputs.run[asking]], axis=1)
    offered = np.stack([targets.valid_time, targets.member, targets.run], axis=1)
    found = _newest_equal(asked[:, :2], offered[:, :2], targets.run)
    if prefers_own_run:
        of_own_run = _newest_equal(asked, offered, targets.run)
        found = np.where(of_own_run >= 0, of_own_run, found)
    is_paired = found >= 0
    if not is_paired.any():
        compared = "valid time and member" if inputs.has_members and targets.has_members else "valid time"
        raise UsageError(
            f"the loaders have no {compared} in common: "
            f"the inputs {_reach_of(inputs)}, and the targets {_reach_of(targets)}"
        )
    lone_targets = int((_newest_equal(offered[:, :2], asked[:, :2], asked[:, 2]) < 0).sum())
    paired = asking[is_paired]
    return Pairs(paired, found[is_paired], len(inputs) - np.unique(paired).size, lone_targets)


def _newest_equal(asked: Integers, offered: Integers, runs: Integers) -> Integers:
    """For each asked row, the index of the equal offered row with the latest run, or -1."""
    labels = np.zeros(len(asked) + len(offered), np.int64)
    for column in np.concatenate([asked, offered]).T:
        _, ranks = np.unique(column, return_inverse=True)
        _, labels = np.unique(labels * (ranks.max() + 1) + ranks, return_inverse=True)
    by_run = runs.argsort(kind="stable")
    newest = np.full(labels.max() + 1, -1)
    np.maximum.at(newest, labels[len(asked) :][by_run], np.arange(len(offered)))
    found = newest[labels[: len(asked)]]
    return np.where(found >= 0, by_run[found], -1)


def _reach_of(samples: Samples) -> str:
    times = samples.valid_time
    return f"begin at {run_label(int(times.min()))} to {run_label(int(times.max()))}"
