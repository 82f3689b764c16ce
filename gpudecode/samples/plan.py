"""Checks a request for a sample, and works out its files and the fields in each."""

import random
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.samples.products import PRODUCTS
from gpudecode.samples.schema import (
    HOUR,
    MINUTE,
    Block,
    Part,
    Product,
    Run,
    SampleField,
    SampleFile,
    Variable,
)

_DEFAULT_LEAD_TIME = 3 * HOUR  # late enough to have accumulations, and rain in them


class Request(NamedTuple):
    """The arguments of `write_sample`."""

    product: str
    full_size: bool = False
    init_time: datetime = datetime(2026, 7, 14, 12)
    lead_times: Sequence[timedelta] | None = None
    absent_members: Collection[int] = ()
    test_product: bool = False
    seed: int = 0


def product_named(name: str) -> Product:
    if name not in PRODUCTS:
        raise UsageError(f"there is no sample product {name!r}; choose from {', '.join(PRODUCTS)}")
    return PRODUCTS[name]


def plan_files(request: Request) -> list[SampleFile]:
    product = product_named(request.product)
    if request.seed < 0:
        raise UsageError(f"the seed must be 0 or more, not {request.seed}")
    run = Run(product.model, _init_time(request, product), request.test_product, request.seed)
    members = _members(request, product)
    lead_times = _lead_times(request, product)
    series = list(product.series.items())
    if request.full_size:
        series = series[: product.full_size_series]

    files = []
    time_per_file = product.step * product.steps_per_file
    for _, group in groupby(lead_times, lambda lead_time: lead_time // time_per_file):
        steps = list(group)
        for tag, blocks in series:
            name = _file_name(run, tag, steps)
            shuffler = random.Random(f"{request.seed} {name}")
            parts = []
            for block in blocks:
                grid = block.grid if request.full_size else block.grid.coarser(block.coarsening)
                fields = _shuffled_fields(block, steps, members, shuffler)
                parts.append(Part(grid, block.roughness, fields))
            if any(part.fields for part in parts):
                files.append(SampleFile(name, run, product.simple_bits, parts))
    return files


def _init_time(request: Request, product: Product) -> datetime:
    time = request.init_time
    if time.tzinfo:
        time = time.astimezone(UTC).replace(tzinfo=None)
    if time.microsecond or time > datetime.max - product.last_step:
        raise UsageError(f"the initial time must be a whole second, and the run end by the year 9999: {time}")
    return time


def _members(request: Request, product: Product) -> Sequence[int | None]:
    members = product.model.members
    if not members:
        if request.absent_members:
            ensembles = ", ".join(name for name, other in PRODUCTS.items() if other.model.members)
            raise UsageError(f"{request.product} has no members to leave out; the ensembles are {ensembles}")
        return [None]
    valid = f"its members are {members[0]} to {members[-1]}"
    for member in request.absent_members:
        if member not in members:
            raise UsageError(f"{request.product} has no member {member}; {valid}")
    present = [member for member in members if member not in request.absent_members]
    if not present:
        raise UsageError(f"{request.product} needs at least one member; {valid}")
    return present


def _lead_times(request: Request, product: Product) -> list[timedelta]:
    steps = product.lead_times
    if request.lead_times is None:
        return _default_lead_times(product, steps, full_size=request.full_size)

    valid = f"its lead times are 0 h to {_spell(product.last_step)}, every {_spell(product.step)}"
    if not product.last_step:
        valid = "its only lead time is 0 h"
    if not request.lead_times:
        raise UsageError(f"{request.product} needs at least one lead time; {valid}")
    for lead_time in request.lead_times:
        if lead_time not in steps:
            raise UsageError(f"{request.product} has no lead time {_spell(lead_time)}; {valid}")
    return sorted(set(request.lead_times))


def _default_lead_times(product: Product, steps: list[timedelta], *, full_size: bool) -> list[timedelta]:
    """One file's worth of the product's steps."""
    if product.steps_per_file == 1:
        late_enough = [step for step in steps if step >= _DEFAULT_LEAD_TIME]
        return [late_enough[0] if late_enough else steps[-1]]
    last = product.last_step
    if product.small_last_step and not full_size:
        last = product.small_last_step
    return [step for step in steps[: product.steps_per_file] if step <= last]


def _spell(duration: timedelta) -> str:
    return f"{duration / MINUTE:g} min" if duration % HOUR else f"{duration // HOUR} h"


def _file_name(run: Run, tag: str, steps: Sequence[timedelta]) -> str:
    ends = [steps[0]] if len(steps) == 1 else [steps[0], steps[-1]]
    if run.model.time_unit == MINUTE:
        span = "-".join(f"{step // HOUR:02}{step % HOUR // MINUTE:02}" for step in ends)
    else:
        span = "-".join(f"{step // HOUR:02}" for step in ends)
    mark = "_TEST" if run.test_product else ""  # so that it does not replace the operational sample
    return f"Z__C_RJTD_{run.init_time:%Y%m%d%H%M%S}_{tag}_FH{span}{mark}_grib2.bin"


def _shuffled_fields(
    block: Block, steps: Sequence[timedelta], members: Sequence[int | None], shuffler: random.Random
) -> list[SampleField]:
    """List the fields of a block in a random order.

    Each step's fields stay together, so that only one moment's weather need be kept in memory.
    """
    fields = []
    for step in shuffler.sample(steps, len(steps)):
        due = [variable for variable in block.variables if _is_due(variable, step)]
        of_step = []
        for variable in due:
            of_step += [SampleField(variable, step, member) for member in members]
        fields += shuffler.sample(of_step, len(of_step))
    return fields


def _is_due(variable: Variable, lead_time: timedelta) -> bool:
    """Whether a variable has a field at this step. A statistic has one only where one of its intervals ends."""
    if variable.statistic is None:
        return True
    if not lead_time:
        return False
    return not variable.window or lead_time % variable.window == timedelta(0)
