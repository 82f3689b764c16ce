"""Random histories of an archive, compared after each step with a model that knows only docs/archives.md.

GPUDECODE_HISTORIES=50 runs that many histories of each configuration. A failure prints its history.
"""

import json
import os
import shutil
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import product
from random import Random
from typing import NamedTuple

import pytest
from hypothesis import Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.support.archive_model import Archive, Version
from tests.support.archive_readers import agree, data_objects, is_same, open_surface, parts_of, read_tables, read_zarr
from tests.support.command import invoke
from tests.support.faults import deaths
from tests.support.forecasts import FIRST_RUN, RAIN, Slot, deliver, forecast, objects

pytestmark = pytest.mark.slow

HISTORIES = int(os.environ.get("GPUDECODE_HISTORIES", "2"))
STEPS_A_HISTORY = 12
EVENTS = [
    *2 * ["feed", "delete_converted_sources", "damage_an_object"],
    "correct",
    "move_the_sources",
    "lose_a_planned_source",
    "restore_an_older_ledger",
    "drop",
    "keep",
    "sort",
    "kill_a_run",
]

RUNS = (0, 1, 2, 3)  # as many as copies are always held for
STEPS = (1, 2, 3)
MEMBERS = (-1, 0, 1)
VARIABLES = (RAIN, "temperature")
KEPT_DAYS = 1
FIRST_MODIFIED = 1_700_000_000


class Configuration(NamedTuple):
    format: str
    members: tuple = MEMBERS
    accumulate: bool = False
    ensemble: bool = False
    keep_members: bool = False
    one_run_a_block: bool = False
    small_pages: bool = False
    more: tuple = ()

    @property
    def flags(self):
        flags = list(self.more)
        if self.accumulate:
            flags += ["--accumulate", "1h"]
        if self.ensemble:
            flags += ["--ensemble", "mean,max"]
        if self.keep_members:
            flags += ["--keep-members"]
        return flags


CONFIGURATIONS = {
    "zarr": Configuration("zarr", more=("--compression", "none")),
    "zarr-windows-pages": Configuration("zarr", (None,), accumulate=True, one_run_a_block=True, small_pages=True),
    "zarr-statistics": Configuration("zarr", ensemble=True, one_run_a_block=True),
    "zarr-members": Configuration("zarr", ensemble=True, keep_members=True),
    "zarr-packed": Configuration("zarr", ensemble=True, keep_members=True, more=("--compression", "grib")),
    "parquet": Configuration("parquet", (None,), one_run_a_block=True, more=("--expect", "1h..3h/1h")),
    "parquet-statistics-of-windows": Configuration("parquet", accumulate=True, ensemble=True),
    "parquet-members": Configuration(
        "parquet", accumulate=True, ensemble=True, keep_members=True, one_run_a_block=True
    ),
    "arrow-windows": Configuration("arrow", accumulate=True),
}

happened = Counter()  # in all histories

# Hypothesis seeds a die for each step, which spreads the details evenly over even a few histories. It does so with
# booleans, since the integers that it draws depend on the constants in whichever modules are loaded.
throws = st.tuples(*[st.booleans()] * 24).map(lambda bits: int("".join(str(int(bit)) for bit in bits), 2))


class ArchiveMachine(RuleBasedStateMachine):
    def __init__(self, configuration, root):
        super().__init__()
        self.configuration = configuration
        self.root = root
        self.inbox = root / "in"
        self.inbox.mkdir()
        self.output = root / f"out.{configuration.format}"
        self.model = Archive(configuration.accumulate, configuration.ensemble, configuration.keep_members)
        self.files = {}  # the version of each name in the inbox
        self.seeds = {}  # that the values of each slot were last made from
        self.doubtful = set()  # of slots
        self.whole = set()  # the slots that have come in one file with all other members
        self.ledgers = []  # copies of _gpudecode/
        self.deck = []  # of the events to come
        self.keeps = False
        self.clock = 0
        self.die = Random(0)
        self.last_read = (None, None)
        self.said = ""
        happened["history"] += 1

    def teardown(self):
        shutil.rmtree(self.root)

    @initialize(throw=throws)
    def first_files(self, throw):
        self.begin(throw)
        self.deliver_new_file()
        self.deliver_new_file()
        self.convert()

    @rule(throw=throws)
    def next_event(self, throw):
        """Events are dealt from a deck. As rules of their own, most would be missing from the first few histories."""
        self.begin(throw)
        if not self.deck:
            self.deck = self.die.sample(EVENTS, len(EVENTS))
        event = self.deck.pop()
        self.record(event)
        getattr(self, event)()

    # Events. Each ends with a command that must succeed.

    def feed(self):
        for _ in range(self.die.randint(1, 3)):
            self.change_a_source()
        self.convert()

    def correct(self):
        self.deliver_correction()
        self.convert()

    def delete_converted_sources(self):
        names = sorted(self.files)
        for name in names if self.toss() else self.some_of(names):
            self.delete(name)
        for _ in range(self.die.randint(1, 3)):
            self.change_a_source()
        self.convert()

    def move_the_sources(self):
        self.inbox = self.inbox.rename(self.root / f"in-{self.tick()}")
        if self.toss():
            self.convert()
        self.deliver_correction()
        self.convert()

    def lose_a_planned_source(self):
        before = self.model.output()
        name = self.change_a_source()
        version = self.files[name]
        self.take_in("plan")
        self.delete(name)
        if self.toss():
            self.command("worker", self.output, "--part", "0/1", status=None)
        status = self.take_in("run", status=None)
        self.assert_sound(self.model.output())
        self.assert_still_there(before, but_for={version.run})
        assert self.command("status", self.output, status=None) == status
        self.doubtful.update(version.fields)
        if status == 0:
            self.assert_equals_the_model()
        elif self.toss():
            self.record("planned source brought back")
            self.put(name, version)
        else:
            self.record("planned source dropped")
            self.drop_runs({version.run})
        self.convert()

    def damage_an_object(self):
        self.fill_if_empty()
        if self.die.random() < 0.7:
            for name in sorted(self.files):
                self.delete(name)
        path = self.die.choice(data_objects(self.output))
        sound = path.read_bytes()
        before = self.read()
        path.unlink()
        elsewhere = self.read()
        its_runs = {slot.run for slot in before.keys() - elsewhere.keys()}

        damaged = self.harm(path, sound)
        if damaged is None or len(damaged) != len(sound):
            self.command("status", self.output, status=1)
        if self.toss():
            self.command("status", self.output, "--verify", status=1)
        runs_added_to = set()
        if self.toss():
            name = self.deliver_new_file()
            runs_added_to.add(self.files[name].run)

        # A flipped bit may go unnoticed until --verify, but must never spread.
        self.take_in("run", status=None)
        self.command("status", self.output, "--verify", status=None)
        status = self.take_in("run", status=None)
        assert self.command("status", self.output, "--verify", status=None) == status
        if status == 0:
            self.record("written again")
            self.assert_equals_the_model()
            return
        assert not self.model.can_be_made_from(self.files), self.said
        is_untouched = content_of(path) == damaged
        assert is_untouched or damaged is None or runs_added_to, "a damaged object must be left as it is"
        unreadable = path if damaged is not None and is_untouched else None
        self.assert_sound(self.model.output(), before, damaged=unreadable)
        self.assert_still_there(elsewhere, but_for=runs_added_to, damaged=unreadable)
        self.clear_loss(path, sound if is_untouched else None, its_runs)
        self.convert()

    def restore_an_older_ledger(self):
        backup = shutil.copytree(self.output, self.root / f"backup-{self.tick()}")
        older = self.die.choice(self.ledgers)
        self.log(f"the ledger becomes {older.name}")
        replace_folder(self.output / "_gpudecode", older)
        self.deliver_new_file()
        if self.take_in("run", status=None) == 0:
            self.assert_equals_the_model()
            replace_folder(self.output, backup)
        else:
            self.record("older ledger refused")
            assert objects(self.output) == objects(backup), self.said
            replace_folder(self.output / "_gpudecode", backup / "_gpudecode")
        self.convert()

    def drop(self):
        self.fill_if_empty()
        run = self.die.choice(sorted(self.model.runs))
        if self.toss():
            before = self.model.output()
            self.kill("drop", lambda: self.drop_runs({run}))
            self.assert_sound(before)
            self.assert_still_there(before, but_for={run})
        self.drop_runs({run})
        self.assert_equals_the_model()
        self.convert()

    def keep(self):
        self.keeps = True
        self.deliver_new_file()
        self.convert()

    def sort(self):
        self.deliver_new_file()
        self.convert()
        if self.configuration.format != "zarr":
            return
        if self.kill("sort", lambda: self.command("sort", self.output)):
            self.assert_sound(self.model.output())
            if self.toss():
                self.convert()
                self.assert_equals_the_model()
        self.command("sort", self.output)
        with open_surface(self.output) as surface:
            assert surface.indexes["init_time"].is_monotonic_increasing
            assert surface.indexes["lead_time"].is_monotonic_increasing

    def kill_a_run(self):
        before = self.model.output()
        for _ in range(self.die.randint(1, 2)):
            self.change_a_source()
        self.kill("run", lambda: self.take_in("run"))
        self.assert_sound(self.model.output(), before)
        self.assert_still_there(before)
        if self.command("status", self.output, "--verify", status=None) == 0:
            found = self.read()
            assert is_same(found, before) or is_same(found, self.model.output())
        self.convert()

    @invariant()
    def output_and_status_equal_the_model(self):
        self.assert_equals_the_model()
        self.command("status", self.output, "--verify", "--json")
        report = json.loads(self.printed)
        listed = {}
        for entry in report["runs"]:
            run = (datetime.fromisoformat(entry["init_time"]) - FIRST_RUN).days
            listed[run] = {int(step.removesuffix("h")) for step in entry["lead_times"]}
            missing = {int(step.removesuffix("h")) for step in entry["missing"]}
            wanted = set(STEPS) if "--expect" in self.configuration.flags else {s.step for s in self.model.latest}
            assert wanted - listed[run] <= missing <= set(STEPS) - listed[run]
            assert entry["complete"] == (not missing)
        assert listed == {run: self.model.steps_of(run) for run in self.model.runs}
        ledger = self.root / f"ledger-{self.tick()}"
        self.ledgers.append(shutil.copytree(self.output / "_gpudecode", ledger))
        self.log(f"the ledger is saved as {ledger.name}")

    # Sources

    def change_a_source(self):
        changes = [self.deliver_new_file, self.deliver_correction, self.reuse_a_name, self.deliver_duplicate]
        (change,) = self.die.choices(changes, weights=[4, 2, 2, 1])
        return change()

    def deliver_new_file(self):
        self.record("new file")
        return self.write(f"{self.tick()}.grib2", self.some_slots())

    def reuse_a_name(self):
        self.record("name reused")
        name = self.die.choice(sorted(self.model.versions))
        return self.write(name, self.some_slots(likely_run=self.model.versions[name].run))

    def deliver_duplicate(self):
        self.record("duplicate")
        original = self.die.choice(sorted(self.model.versions))
        return self.write(f"{self.tick()}.grib2", list(self.model.versions[original].fields))

    def deliver_correction(self):
        name = self.die.choice(sorted(self.model.versions))
        slots = list(self.model.versions[name].fields)
        label = self.die.choice(["variable", "member"])
        unwanted = getattr(self.die.choice(slots), label)
        fewer = [slot for slot in slots if getattr(slot, label) != unwanted]
        if fewer and self.die.random() < 0.7:
            self.record("correction with fewer fields")
            return self.write(name, fewer)
        self.record("correction of values")
        return self.write(name, slots)

    def some_slots(self, likely_run=None):
        """One member or the whole ensemble, at one step or several. Most files are for a run that has begun."""
        begun = sorted(self.model.runs) if likely_run is None else [likely_run]
        run = self.die.choice(begun if begun and self.die.random() < 0.6 else RUNS)
        members = self.configuration.members
        if self.die.random() < 0.6:
            members = [self.die.choice(members)]
        steps = self.some_of(STEPS) if self.die.random() < 0.3 else [self.die.choice(STEPS)]
        variables = self.some_of(VARIABLES)
        return [Slot(variable, run, step, member) for step, variable, member in product(steps, variables, members)]

    def write(self, name, slots):
        """Delivers new values, but for the fields that another file has given: with those it agrees."""
        now = self.tick()
        if self.is_unseen(name):  # it is not replaced, since other files may have been made to agree with it
            name = f"{now}.grib2"
        slots = slots + self.doubtful_slots(name, slots)
        slots = slots + self.rest_of_whole_ensembles(name, slots)
        messages = []
        for slot in slots:
            givers = self.model.givers.get(slot, set())
            givers = givers | {other for other, version in self.files.items() if slot in version.fields}
            if givers <= {name}:
                self.seeds[slot] = now
            elif name in givers:
                self.doubtful.add(slot)
            values_seed = self.seeds.setdefault(slot, now)
            messages.append(forecast(slot.run, [slot.step], [slot.variable], [slot.member], seed=values_seed))
        content = b"".join(messages)
        fields = deliver(self.inbox / name, content)
        self.whole.update(slot for slot in slots if all(slot._replace(member=member) in slots for member in MEMBERS))
        self.put(name, Version(FIRST_MODIFIED + now, content, fields))
        return name

    def doubtful_slots(self, name, slots):
        """The fields that a new version must keep, since the docs do not say whether it would withdraw them.

        They leave open whether a deleted duplicate counts if it was never read, or once the other file has come again.
        """
        old = self.model.versions.get(name)
        if old is None or old.run != slots[0].run:
            return []
        return [slot for slot in old.fields if slot in self.doubtful and slot not in slots]

    def rest_of_whole_ensembles(self, name, slots):
        """The members that a new version must bring too, since no copy is held of an ensemble that came whole.

        Only a plain correction may leave some out, which withdraws them.
        """
        old = self.model.versions.get(name)
        if old is None or not self.configuration.ensemble or self.configuration.keep_members:
            return []
        is_sole_giver = all(self.model.givers.get(slot) == {name} for slot in old.fields)
        is_copied = any(other != name and version.fields.keys() & old.fields for other, version in self.files.items())
        is_in_place = self.model.folders[name] == self.inbox
        if is_sole_giver and is_in_place and not is_copied and set(slots) <= old.fields.keys():
            return []
        rest = [slot._replace(member=member) for slot in slots if slot in self.whole for member in MEMBERS]
        return [slot for slot in dict.fromkeys(rest) if slot not in slots]

    def is_unseen(self, name):
        return name in self.files and self.files[name] is not self.model.versions.get(name)

    def put(self, name, version):
        labels = [f"{slot.variable[0]}{slot.step}m{slot.member}={self.seeds[slot]}" for slot in version.fields]
        self.log(f"{name} has run {version.run}: {' '.join(labels)}")
        path = self.inbox / name
        path.write_bytes(version.content)
        os.utime(path, (version.modified, version.modified))
        self.files[name] = version

    def delete(self, name):
        self.log(f"{name} is deleted")
        (self.inbox / name).unlink()
        del self.files[name]

    def fill_if_empty(self):
        while not self.model.latest:
            self.deliver_new_file()
            self.convert()

    # Commands

    def command(self, *arguments, status=0):
        """Runs a command and returns its exit status. With `status=None` it may fail."""
        words = [str(argument) for argument in arguments]
        result = invoke(*words)
        self.printed = result.stdout
        self.said = result.stdout + result.stderr
        self.log(f"$ {' '.join(words)} -> {result.exit_code}".replace(f"{self.root}/", ""))
        if result.exit_code != 0:
            self.log(self.said.replace(f"{self.root}/", ""))
        assert result.exit_code in ((0, 1, 2) if status is None else (status,)), self.said
        return result.exit_code

    def take_in(self, verb, status=0):
        """Shows the inbox to the model, and to `run` or `plan`."""
        self.model.take(self.inbox, self.files)
        flags = self.configuration.flags
        if self.keeps:
            self.model.keep(KEPT_DAYS)
            flags += ["--keep", f"{KEPT_DAYS}d"]
        return self.command(verb, self.inbox, "-o", self.output, *flags, status=status)

    def convert(self):
        if self.die.random() < 0.75:
            self.take_in("run")
            return
        self.record("plan and workers")
        self.take_in("plan")
        for part in self.die.sample(range(2), 2):
            self.command("worker", self.output, "--part", f"{part}/2")

    def drop_runs(self, runs):
        self.model.drop(runs)
        for run in sorted(runs):
            init_time = FIRST_RUN + timedelta(days=run)
            self.command("drop", self.output, "--init-time", f"{init_time:%Y-%m-%dT%H}")

    # Faults

    def kill(self, verb, act):
        """Puts the output back to some moment of a command. Returns whether that changed anything."""
        graves = self.root / f"graves-{self.tick()}"
        with pytest.MonkeyPatch.context() as patch, deaths(self.output, graves) as copies:
            patch.setattr(ThreadPoolExecutor, "submit", submit_in_this_thread)
            act()
        if not copies:
            return False
        moment = int(self.die.random() * len(copies))
        self.record(f"{verb} killed")
        self.log(f"before change {moment} of {len(copies)}")
        replace_folder(self.output, copies[moment])
        return True

    def harm(self, path, sound):
        """Writes a damaged object in place of a deleted one, or none. Returns what it wrote."""
        kind = self.die.choice(["flipped value", "flipped index", "truncated", "deleted object"])
        self.record(kind)
        self.log(str(path.relative_to(self.output)))
        if kind == "deleted object":
            return None
        damaged = bytearray(sound)
        if kind == "truncated":
            del damaged[int(self.die.random() * len(sound)) :]
        else:
            values, index = parts_of(path, sound)
            part = values if kind == "flipped value" else index
            damaged[part[int(self.die.random() * len(part))]] ^= 1 << self.die.randrange(8)
        path.write_bytes(damaged)
        return bytes(damaged)

    def clear_loss(self, path, sound, runs):
        """Takes one of the ways that the docs give. An object that has had new fields since is not restored."""
        ways = ["loss dropped"]
        if sound is not None:
            ways.append("object restored")
        if self.model.can_be_made_from(self.model.versions):
            ways.append("sources brought back")
        way = self.die.choice(ways)
        self.record(way)
        if way == "loss dropped":
            self.drop_runs(runs)
        elif way == "object restored":
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(sound)
        else:
            for name in sorted(self.model.versions.keys() - self.files.keys()):
                self.put(name, self.model.versions[name])

    # Checks

    def read(self, damaged=None):
        """The fields that stock readers find. Only reading `damaged` may fail."""
        content = objects(self.output)
        if content != self.last_read[0]:
            reader = read_zarr if self.configuration.format == "zarr" else read_tables
            self.last_read = (content, reader(self.output, damaged))
        return self.last_read[1]

    def assert_sound(self, *states, damaged=None):
        """Each field that can be read is as one of these states has it."""
        for slot, values in self.read(damaged).items():
            assert any(agree(values, state.get(slot)) for state in states), f"{slot} is wrong\n{self.said}"

    def assert_still_there(self, before, but_for=(), damaged=None):
        """No field has gone that the model still has, but for those of some runs that it has changed."""
        found = self.read(damaged)
        wanted = self.model.output()
        for slot, values in before.items():
            if slot.run not in but_for and agree(values, wanted.get(slot)):
                assert slot in found, f"{slot} has gone\n{self.said}"

    def assert_equals_the_model(self):
        wanted = self.model.output()
        assert self.read().keys() == wanted.keys(), self.said
        self.assert_sound(wanted)

    # Bookkeeping

    def begin(self, throw):
        self.die = Random(f"{self.configuration} {self.clock} {throw}")
        happened["step"] += 1

    def record(self, kind):
        happened[kind] += 1
        self.log(kind)

    def log(self, line):
        note(f"    # {line}")

    def tick(self):
        self.clock += 1
        return self.clock

    def toss(self):
        return self.die.random() < 0.5

    def some_of(self, choices):
        if not choices:
            return []
        return self.die.sample(choices, self.die.randint(1, len(choices)))


def submit_in_this_thread(pool, function, /, *arguments, **options):
    """Without threads the changes to an output have one order, so a kill comes at the same moment every time."""
    future = Future()
    try:
        future.set_result(function(*arguments, **options))
    except Exception as error:
        future.set_exception(error)
    return future


def content_of(path):
    return path.read_bytes() if path.exists() else None


def replace_folder(folder, copy):
    shutil.rmtree(folder)
    shutil.copytree(copy, folder)


def run_histories(label, monkeypatch, tmp_path_factory):
    configuration = CONFIGURATIONS[label]
    if configuration.one_run_a_block:
        monkeypatch.setattr("gpudecode.sinks.shapes._FIELDS_A_BLOCK", 1)
    if configuration.small_pages:
        monkeypatch.setattr("gpudecode.ledger.pages.PAGE_ENTRIES", 2)
        monkeypatch.setattr("gpudecode.archive.planner._BLOCKS_ALWAYS_LISTED", 0)

    @seed(label)
    def machine():
        return ArchiveMachine(configuration, tmp_path_factory.mktemp("history"))

    # A history takes seconds, which is too long to shrink it.
    limits = settings(max_examples=HISTORIES, stateful_step_count=STEPS_A_HISTORY, phases=[Phase.generate])
    run_state_machine_as_test(machine, settings=limits)


def test_any_history_leaves_the_archive_as_the_model_has_it(tmp_path_factory):
    """It is one test, so that it can end by checking that every kind of event has happened."""
    for label in CONFIGURATIONS:
        with pytest.MonkeyPatch.context() as monkeypatch:
            run_histories(label, monkeypatch, tmp_path_factory)
    print(dict(happened))  # for pytest -s
    kinds = {
        *EVENTS,
        *("new file", "name reused", "duplicate", "plan and workers"),
        *("correction of values", "correction with fewer fields"),
        "older ledger refused",
        *("planned source brought back", "planned source dropped"),
        *("flipped value", "flipped index", "truncated", "deleted object"),
        *("written again", "object restored", "sources brought back", "loss dropped"),
        *("run killed", "drop killed", "sort killed"),
    }
    assert kinds - happened.keys() == set()
