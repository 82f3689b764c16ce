"""GRIB2 files shaped like JMA's products, with made-up weather in them.

`products` says what each product holds and `plan` turns a request into files and fields. `weather` and
`quantities` invent the values, `packers` and `sections` encode them, and `writer` joins the two.
"""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from gpudecode.samples.plan import Request, plan_files
from gpudecode.samples.products import PRODUCTS
from gpudecode.samples.schema import Product

__all__ = ["PRODUCTS", "Product", "write_sample"]


def write_sample(
    product: str,
    folder: Path,
    *,
    full_size: bool = False,
    init_time: datetime = datetime(2026, 7, 14, 12),
    lead_times: Sequence[timedelta] | None = None,
    absent_members: Collection[int] = (),
    test_product: bool = False,
    seed: int = 0,
) -> list[Path]:
    """Writes one of `PRODUCTS` into `folder`, and returns its files.

    `lead_times` are divided among files as JMA divides them; the default is one file's worth. Members are
    signed, with 0 for the control. A field's values depend only on `seed`, `init_time` and the field itself,
    so the files of separate calls fit together.
    """
    from gpudecode.samples.writer import write_files  # listing the products should not load NumPy

    request = Request(product, full_size, init_time, lead_times, absent_members, test_product, seed)
    return write_files(plan_files(request), Path(folder))
