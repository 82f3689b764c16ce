"""The fields of some sources, as a sequence that can be narrowed."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

from gpudecode.errors import Failure, encodable
from gpudecode.grib.field import Field
from gpudecode.phrases import counted
from gpudecode.sources.run_choice import feed_of, newest_runs
from gpudecode.sources.selection import Inventory, Selection

if TYPE_CHECKING:
    import pyarrow


class Catalog(Sequence[Field]):
    """The fields that a scan found, in file order. `failures` names whatever could not be read."""

    def __init__(self, fields: Iterable[Field] = (), failures: Iterable[Failure] = ()) -> None:
        self._fields = tuple(fields)
        self.failures = tuple(failures)

    def __len__(self) -> int:
        return len(self._fields)

    def __iter__(self) -> Iterator[Field]:
        return iter(self._fields)

    @overload
    def __getitem__(self, index: int) -> Field: ...
    @overload
    def __getitem__(self, index: slice) -> "Catalog": ...
    def __getitem__(self, index: int | slice) -> "Field | Catalog":
        if isinstance(index, slice):
            return Catalog(self._fields[index], self.failures)
        return self._fields[index]

    def __repr__(self) -> str:
        counts = counted(len(self), "field")
        if self.failures:
            counts += f", {counted(len(self.failures), 'failure')}"
        variables = Inventory().add(self).listed("variable")
        return f"<Catalog of {counts}: {variables}>"

    def select(
        self,
        *,
        variable: Any = None,
        level: Any = None,
        member: Any = None,
        lead_time: Any = None,
        init_time: Any = None,
        model: Any = None,
    ) -> "Catalog":
        """The fields that match every argument. Each takes a value, a list, or a range such as "0h..6h".

        Raises UsageError, which lists what there is, if no field matches.

        variable    "temperature_1p5m", a pattern such as "wind_*", or a short name such as "TMP"
        level       850, or "500..850"
        member      0 for the control, or "1..10"
        lead_time   "3h", or "0h..6h"
        init_time   "2026-07-14T12", "FIRST..LAST" or "FIRST..LAST/24h", in UTC; or "latest"
        model       "MSM"

        Example:
            control = gpudecode.scan("leps").select(variable="wind_*", member=0)
        """
        selection = Selection.parse(variable, level, member, lead_time, init_time, model)
        fields = [field for field in self if selection.wants(field)]
        if selection.init_time.is_newest:
            newest = newest_runs(fields)
            fields = [field for field in fields if field.init_time == newest[feed_of(field)]]
        if selection and not fields:
            raise Inventory().add(self).no_match(selection.describe())
        return Catalog(fields, self.failures)

    def sorted(self) -> "Catalog":
        """The same fields in an order that does not depend on the files, whose own may change from run to run.

        It is by model, group, variable, initial time, lead time, window, member and level, each ascending.
        Fields that agree in all of those keep their order.
        """
        return Catalog(sorted(self, key=_labels), self.failures)

    def to_arrow(self) -> "pyarrow.Table":
        """A table with one row for each field: what it is and where it lies. No data is read.

        Arrow's text is UTF-8, so `source` spells out any other byte of a name, as in `\\x93`.
        """
        import pyarrow as pa

        time = pa.timestamp("s", "UTC")
        duration = pa.duration("s")
        column_types = {
            "group": pa.string(),
            "variable": pa.string(),
            "units": pa.string(),
            "init_time": time,
            "lead_time": duration,
            "valid_time": time,
            "window": duration,
            "member": pa.int32(),
            "level": pa.float64(),
            "shape": pa.list_(pa.int64()),
            "source": pa.string(),
            "offset": pa.int64(),
            "model": pa.string(),
        }
        columns = {name: [getattr(field, name) for field in self] for name in column_types}
        columns["source"] = list(map(encodable, columns["source"]))
        return pa.table(columns, pa.schema(column_types))


def _labels(field: Field) -> tuple[Any, ...]:
    """The sort key of a field. A label that is None sorts first."""
    optional = [() if label is None else (label,) for label in (field.window, field.member, field.level)]
    return field.model, field.group, field.variable, field.init_time, field.lead_time, *optional
