"""Copies the packed inputs of computed cells into the output, so that their files may be deleted.

| A field                                                   | Is held |
|-----------------------------------------------------------|---------|
| is stored as a cell of its own, in its own units          | no      |
| is a term of the windows of --accumulate                  | yes     |
| is turned or derived from, with an input of another file  | yes     |
| goes into a height, with an input of another file         | yes     |
| is a member of an ensemble that came whole, in one file   | no      |
| is a member of any other ensemble that has statistics     | yes     |

In each group, copies are held for the last ALWAYS_HELD_RUNS runs that got a file, and for up to MOST_HELD_RUNS runs
while they total at most MOST_HELD_BYTES.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping

from gpudecode.archive.inputs import Address, address_of
from gpudecode.archive.pending import PendingTasks
from gpudecode.errors import Failure
from gpudecode.grib.field import Field
from gpudecode.grib.kinship import can_be_turned, partner_of
from gpudecode.layout.advice.gaps import stated_members
from gpudecode.layout.cells import came_in_one_file, cells_of, label_of
from gpudecode.ledger.block import Block, Delivery
from gpudecode.ledger.format_v3 import held_key
from gpudecode.ledger.held import locate, write_copy
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import HeldRun
from gpudecode.model.cell import Cell
from gpudecode.model.layout import BlockKey, Group
from gpudecode.request.conversion import Conversion

ALWAYS_HELD_RUNS = 4
MOST_HELD_RUNS = 64
MOST_HELD_BYTES = 256 << 20

RunKey = tuple[str, int]  # the name of a group, and an initial time


def inputs_to_copy(block: Block, cells: list[Cell], conversion: Conversion) -> set[Address]:
    """The fields of a block that a later delivery may need, and that are stored nowhere else."""
    derivation = conversion.derivation
    turns = conversion.turns(block.group.parsed_grid)
    has_several_inputs = bool(derivation.accumulate or turns or derivation.derive or block.group.is_of_heights)
    if not (has_several_inputs or derivation.reduces):
        return set()
    first_copies = _first_copies(block) if has_several_inputs else {}
    needed: set[Address] = set()
    if derivation.accumulate:
        terms = (field for field in first_copies.values() if derivation.windows_of(field.product.variable))
        needed.update(map(address_of, terms))
    if block.group.is_of_heights:
        settled = (recipe for cell in cells for recipe in cell.members if came_in_one_file(recipe))
        needed.update(
            set(map(address_of, first_copies.values()))
            - {address_of(first) for recipe in settled for first, *_ in recipe.terms}
        )
    elif turns:
        needed.update(map(address_of, _components_apart(first_copies)))
    if derivation.derive:
        needed.update(map(address_of, _inputs_apart(first_copies.values(), block.group, cells, conversion)))

    stored = set()
    for cell in cells:
        copies = cell.copies_stored_as_they_are(block.group)
        if copies:
            stored.add(address_of(copies[0]))
        elif cell.key.is_statistic and not _came_whole(cell, block.group):
            needed.update(address_of(first) for first, *_ in cell.inputs)
    return needed - stored


def bytes_to_copy(block: Block, needed: set[Address]) -> Counter[int]:
    """For each run, the size of the needed fields that are held or can be."""
    sizes: Counter[int] = Counter()
    for delivery in block.deliveries:
        if needed and (delivery.held or not delivery.gone):
            fields = _needed_of(delivery, needed)
            spans = {span for field in fields for span in (field.data, field.bitmap) if span}
            sizes[delivery.run] += len(fields) + sum(span.length for span in spans)  # a constant field has no data
    return sizes


def within_the_bound(runs: list[HeldRun]) -> list[HeldRun]:
    """The runs whose inputs stay copied, within the limits above. Both lists have the latest run last."""
    counts: Counter[str] = Counter()
    sizes: Counter[str] = Counter()
    chosen = []
    for held in reversed(runs):
        counts[held.group] += 1
        sizes[held.group] += held.bytes
        has_room = counts[held.group] <= MOST_HELD_RUNS and sizes[held.group] <= MOST_HELD_BYTES
        if counts[held.group] <= ALWAYS_HELD_RUNS or has_room:
            chosen.append(held)
    return chosen[::-1]


def copy_inputs(
    ledger: Ledger, pending: PendingTasks, sizes: Mapping[RunKey, int], delivered: Collection[RunKey]
) -> list[Failure]:
    """Copy the inputs that the planned blocks need. Returns the failures of files that could not be read.

    `sizes` has the bytes to hold for every run of those blocks, and `delivered` the runs that have new fields.
    """
    manifest = ledger.manifest
    earlier = {(held.group, held.run): held.bytes for held in manifest.held}
    order = [key for key in earlier if key not in delivered] + sorted(delivered, key=lambda key: key[::-1])
    runs = [HeldRun(*key, sizes.get(key, earlier.get(key, 0))) for key in order]
    chosen = set(within_the_bound([held for held in runs if held.bytes]))
    manifest.held = [held for held in runs if held in chosen or (held.group, held.run) in earlier]

    runs_by_block = _by_block(ledger, [held for held in chosen if (held.group, held.run) in sizes])

    def fill(key: BlockKey) -> list[Failure]:
        block = pending.block(key)
        failures = _copy_inputs_of_block(ledger, block, runs_by_block[key])
        block.failures += failures  # so that the next plan tries again
        ledger.write_block(block)
        return failures

    return [failure for failures in ledger.map_blocks(fill, sorted(runs_by_block)) for failure in failures]


def release_inputs(ledger: Ledger, pending: PendingTasks) -> None:
    """Drop the input copies that exceed the limits, except where a planned task may still need them."""
    manifest = ledger.manifest
    chosen = within_the_bound([held for held in manifest.held if held.bytes])
    released: set[RunKey] = set()
    for key, runs in _by_block(ledger, [held for held in manifest.held if held not in chosen]).items():
        if manifest.blocks[key].pending:
            continue
        block = pending.block(key)
        for delivery in block.deliveries:
            if delivery.run in runs:
                delivery.held = None
        ledger.write_block(block)
        released.update((key.group, run) for run in runs)
    manifest.held = [held for held in manifest.held if (held.group, held.run) not in released]


def _first_copies(block: Block) -> dict[Hashable, Field]:
    """The copy that counts of each field, by its label."""
    first_copies: dict[Hashable, Field] = {}
    for field in block.fields:
        first_copies.setdefault(label_of(field), field)
    return first_copies


def _components_apart(first_copies: Mapping[Hashable, Field]) -> Iterator[Field]:
    """The components of vectors whose partners have come in another file, or not yet."""
    for field in first_copies.values():
        partner = partner_of(field.product.variable.key)
        if partner and can_be_turned(partner.key):
            other = first_copies.get(label_of(field, partner.key))
            if other is None or other.file.url != field.file.url:
                yield field


def _inputs_apart(fields: Iterable[Field], group: Group, cells: list[Cell], conversion: Conversion) -> Iterator[Field]:
    """The inputs of formulas whose other inputs have come in another file, or not yet."""
    settled: set[tuple[Address, str]] = set()
    for cell in cells:
        formula = group.series[cell.key.series].derived
        for recipe in filter(came_in_one_file, cell.members if formula else ()):
            settled.update((address_of(first), formula) for first, *_ in recipe.terms)
    for field in fields:
        if any((address_of(field), derived.formula) not in settled for derived in conversion.formulas_fed_by(field)):
            yield field


def _came_whole(cell: Cell, group: Group) -> bool:
    """Whether one file has all members of a cell. Then no member can come later, and a correction has them all."""
    fields = [first for first, *_ in cell.inputs]
    has_all = len(cell.members) == len(group.member) >= stated_members(fields[0]) > 1
    return has_all and 0 in group.member and len({field.file.url for field in fields}) == 1


def _needed_of(delivery: Delivery, needed: set[Address]) -> list[Field]:
    return [field for field in delivery.fields if address_of(field) in needed]


def _copy_inputs_of_block(ledger: Ledger, block: Block, runs: set[int]) -> list[Failure]:
    needed = inputs_to_copy(block, list(cells_of(block)), ledger.conversion)
    readable = [delivery for delivery in block.deliveries if delivery.run in runs and not delivery.gone]
    present = ledger.store.sizes_of(held_key(delivery.held.name) for delivery in readable if delivery.held)
    failures = []
    for delivery in readable:
        fields = _needed_of(delivery, needed)
        held = delivery.held
        is_held = held and held_key(held.name) in present and all(locate(held, field) for field in fields)
        if is_held or not fields:
            continue
        copy = write_copy(ledger.store, fields)
        if isinstance(copy, Failure):
            failures.append(copy)
        else:
            delivery.held = copy
    return failures


def _by_block(ledger: Ledger, runs: list[HeldRun]) -> dict[BlockKey, set[int]]:
    by_block = defaultdict(set)
    for held in runs:
        group = ledger.manifest.group(held.group)
        by_block[BlockKey(group.name, group.init_time.index(held.run) // group.shard.init_time)].add(held.run)
    return by_block
