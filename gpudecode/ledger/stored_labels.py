"""The labels of a delivery's fields, which format version 3 stores beside their headers.

A stored field must stay in the slot that it was given. With its labels on record, a later release can correct the
parser of headers without keeping the old parser for this field.

Fields share most of their labels, so those are stored in tables. A block has two tables for all its deliveries:

    variables  what is measured
    layers     a variable's number, with the level, the model and the size of the ensemble

A delivery has three:

    times      the run, the step and the interval
    fields     a layer's number, a time's number, and the member
    tests      for each message of the delivery, whether it is a test product
"""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

from gpudecode.grib.effects import Effect
from gpudecode.grib.field import Field
from gpudecode.grib.levels import Level
from gpudecode.grib.product import Message, Product, parse_message
from gpudecode.grib.variable import Variable
from gpudecode.ledger.format_v1 import Record, known
from gpudecode.model.layout import from_seconds, seconds

_EFFECTS = {
    "picks": Effect.PICKS,
    "blends": Effect.BLENDS,
    "departs": Effect.DEPARTS,
    "squares": Effect.SQUARES,
    "normalises": Effect.NORMALISES,
    "replaces": Effect.REPLACES,
}
_EFFECT_NAMES = {effect: name for name, effect in _EFFECTS.items()}


_Layer = tuple[Variable, Level, str, int]


class Layers:
    """The table of layers that some deliveries share. It grows as they are encoded."""

    def __init__(self, layers: Iterable[_Layer] = ()) -> None:
        self._layers = list(layers)
        self._numbers = {layer: number for number, layer in enumerate(self._layers)}

    def __getitem__(self, number: int) -> _Layer:
        return self._layers[number]

    def number_of(self, product: Product) -> int:
        layer = product.variable, product.level, product.model, product.ensemble_size
        number = self._numbers.setdefault(layer, len(self._layers))
        if number == len(self._layers):
            self._layers.append(layer)
        return number

    def encode(self) -> Record:
        distinct = dict.fromkeys(variable for variable, *_ in self._layers)
        variables = {variable: number for number, variable in enumerate(distinct)}
        return {
            "variables": list(map(_encode_variable, variables)),
            "layers": [
                [variables[variable], level.axis, level.value, level.label, level.code, model, ensemble_size]
                for variable, level, model, ensemble_size in self._layers
            ],
        }

    @classmethod
    def decode(cls, record: Record) -> "Layers":
        known(record, "variables layers")
        variables = list(map(_decode_variable, record["variables"]))
        return cls(
            (variables[variable], Level(axis=axis, value=value, label=label, code=code), model, ensemble_size)
            for variable, axis, value, label, code, model, ensemble_size in record["layers"]
        )


def encode_labels(fields: Sequence[Field], layers: Layers) -> Record:
    times: dict[tuple[Any, ...], int] = {}
    rows = []
    for field in fields:
        product = field.product
        time = product.init_time, product.lead_time, product.window, product.model_version, product.doubt
        rows.append([layers.number_of(product), times.setdefault(time, len(times)), product.member])

    tests = {(field.message.discipline, field.message.section): field.message.is_test for field in fields}
    return {
        "times": [[*(None if time is None else seconds(time) for time in labels), doubt] for *labels, doubt in times],
        "fields": rows,
        "tests": list(tests.values()),
    }


def decode_labels(record: Record, delivery: Record, layers: Layers) -> list[tuple[Message, Product]]:
    """The message and the product of each field of a delivery's record."""
    known(record, "times fields tests")
    messages = [
        parse_message(discipline, bytes.fromhex(section))._replace(is_test=bool(is_test))
        for (discipline, section), is_test in zip(delivery["messages"], record["tests"], strict=True)
    ]
    times = [
        (
            from_seconds(init_time),
            timedelta(seconds=lead_time),
            None if window is None else timedelta(seconds=window),
            None if model_version is None else from_seconds(model_version),
            doubt,
        )
        for init_time, lead_time, window, model_version, doubt in record["times"]
    ]

    labels = []
    for (layer, time, member), (_, message, section, *_) in zip(record["fields"], delivery["fields"], strict=True):
        variable, level, model, ensemble_size = layers[layer]
        init_time, lead_time, window, model_version, doubt = times[time]
        product = Product(
            section=bytes.fromhex(section),
            variable=variable,
            level=level,
            model=model,
            init_time=init_time,
            lead_time=lead_time,
            window=window,
            member=member,
            ensemble_size=ensemble_size,
            model_version=model_version,
            doubt=doubt,
        )
        labels.append((messages[message], product))
    return labels


def _encode_variable(variable: Variable) -> list[Any]:
    return [
        variable.name,
        variable.key,
        variable.units,
        variable.standard_name,
        variable.cell_methods,
        variable.code,
        variable.level_code,
        variable.accumulated,
        variable.centre,
        variable.processes,
        _EFFECT_NAMES[variable.effect],
        variable.is_joined,
    ]


def _decode_variable(record: list[Any]) -> Variable:
    name, key, units, standard_name, methods, code, level_code, accumulated, centre, processes, effect, joined = record
    discipline, category, number = map(int, code)
    return Variable(
        name=str(name),
        key=str(key),
        units=str(units),
        standard_name=str(standard_name),
        cell_methods=str(methods),
        code=(discipline, category, number),
        level_code=str(level_code),
        accumulated=bool(accumulated),
        centre=int(centre),
        processes=tuple(map(int, processes)),
        effect=_EFFECTS[effect],
        is_joined=bool(joined),
    )
