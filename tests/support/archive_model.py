"""What an archive must hold, by docs/archives.md alone: a dictionary of the latest fields, and what is made of them."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.support.forecasts import RAIN

WINDOW = "precipitation_1h"


class Version(NamedTuple):
    """One version of a source file, which has fields of one run."""

    modified: int  # in seconds, and different for each version
    content: bytes
    fields: dict  # the values of each slot, as ecCodes reads them

    @property
    def run(self):
        return next(iter(self.fields)).run


@dataclass
class Archive:
    """It is never told that a source was deleted, since that changes nothing."""

    accumulate: bool = False
    ensemble: bool = False
    keep_members: bool = False
    latest: dict = field(default_factory=dict)  # the values of each slot
    givers: dict = field(default_factory=dict)  # the names of the files that gave each slot
    versions: dict = field(default_factory=dict)  # the last version that was seen of each name
    folders: dict = field(default_factory=dict)  # where each name was last seen

    @property
    def runs(self):
        return {slot.run for slot in self.latest}

    def steps_of(self, run):
        return {slot.step for slot in self.latest if slot.run == run}

    def take(self, folder, files):
        """Takes in the files of a folder, as `run` and `plan` do."""
        for name, new in files.items():
            old = self.versions.get(name)
            has_moved = self.folders.get(name) != folder
            self.versions[name] = new
            self.folders[name] = folder
            if old and old.modified == new.modified:
                continue
            if old and not has_moved and is_correction(old, new):
                self._withdraw(name, old.fields.keys() - new.fields.keys())
            for slot, values in new.fields.items():
                self.latest[slot] = values
                self.givers.setdefault(slot, set()).add(name)

    def drop(self, runs):
        for slot in [slot for slot in self.latest if slot.run in runs]:
            del self.latest[slot]
            del self.givers[slot]

    def keep(self, days):
        newest = max(self.runs, default=0)
        self.drop({run for run in self.runs if newest - run > days})

    def can_be_made_from(self, names):
        """Whether the last versions of these files have every field."""
        return all(
            any(slot in self.versions[name].fields for name in givers & set(names))
            for slot, givers in self.givers.items()
        )

    def output(self):
        """Every field that a reader must find."""
        fields = dict(self.latest)
        if self.accumulate:
            fields |= windows(fields)
        if self.ensemble and self.keep_members:
            return fields | statistics(fields)
        if self.ensemble:
            return statistics(fields)
        return fields

    def _withdraw(self, name, slots):
        """A field stays for as long as another file has given it too."""
        for slot in slots & self.latest.keys():
            self.givers[slot].discard(name)
            if not self.givers[slot]:
                del self.latest[slot]
                del self.givers[slot]


def is_correction(old, new):
    """Whether a new version is of the same run, and has no variable, step, member or level that the old one lacked."""
    for label in ("run", "variable", "step", "member", "level"):
        had = {getattr(slot, label) for slot in old.fields}
        has = {getattr(slot, label) for slot in new.fields}
        if has - had:
            return False
    return True


def windows(fields):
    """The rain of each hour, from the totals since the initial time."""
    made = {}
    for slot, total in fields.items():
        if slot.variable != RAIN:
            continue
        before = 0 if slot.step == 1 else fields.get(slot._replace(step=slot.step - 1))
        if before is not None:
            made[slot._replace(variable=WINDOW)] = total - before
    return made


def statistics(fields):
    """What `--ensemble mean,max` gives, of the members that there are."""
    ensembles = defaultdict(list)
    for slot, values in fields.items():
        ensembles[slot._replace(member=None)].append(values)
    made = {}
    for slot, members in ensembles.items():
        made[slot._replace(variable=f"{slot.variable}_mean")] = np.mean(members, axis=0)
        made[slot._replace(variable=f"{slot.variable}_max")] = np.max(members, axis=0)
        made[slot._replace(variable=f"{slot.variable}_member_count")] = np.full(members[0].shape, len(members))
    return made
