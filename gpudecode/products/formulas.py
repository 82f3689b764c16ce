"""The table of formulas. To add one, write its function on arrays and give it a row.

A row names its inputs: parameters of the files, or other rows. Where several rows have one name, they are the ways to
get that quantity, best first. A row with a `result` is one that --derive takes; the others are steps on the way.

A function gets NumPy's arrays or CuPy's. So it uses operators and NumPy's functions, which CuPy takes over, and
neither makes a new array of its own nor indexes by a mask, which would wait for the GPU.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpudecode.grib.tables import Code
from gpudecode.model.cell import Call, Input
from gpudecode.products import thermodynamics as air
from gpudecode.products import winds
from gpudecode.products.winds import North


class Given(NamedTuple):
    """An input from the files: a parameter at an instant. It lies at the level of the result, unless it says not."""

    name: str
    code: Code
    level: float | None = None  # hPa
    is_at_ground: bool = False
    alternative: str = ""  # what else would do, for messages

    def in_words(self, suffix: str = "") -> str:
        """Such as `dewpoint at 850 hPa (or another humidity)`. The suffix is that of a height, such as `_2m`."""
        level = "" if self.level is None else f" at {self.level:g} hPa"
        return self.name + suffix + level + (f" (or {self.alternative})" if self.alternative else "")


class At(NamedTuple):
    """An input at a fixed pressure level, in hPa."""

    quantity: Given | str
    level: float


class Setting(NamedTuple):
    """What is known of the place of a result, apart from its fields."""

    is_isobaric: bool = False
    level: float | None = None  # on the axis
    is_at_screen: bool = False  # 1.5 m or 2 m above the ground
    is_jma: bool = False
    winds_follow_grid: bool = False


class Result(NamedTuple):
    """What a formula gives, in the terms of a producer who would deliver it."""

    code: Code
    units: str
    standard_name: str = ""
    level: float | None = None  # hPa; set if the formula has a value at that level alone
    is_direction: bool = False  # of a vector, so that its mean is the direction of the members' mean vector


class Formula(NamedTuple):
    """One way to compute a quantity."""

    name: str
    function: Callable[..., Any] | None  # None passes the one input on
    inputs: tuple[Given | At | str, ...]
    result: Result | None = None
    applies: Callable[[Setting], bool] = lambda setting: True
    dtype: type = np.float64
    follows: Given | None = None  # to choose this variable is to choose the result too; by default the first input


TEMPERATURE = Given("temperature", (0, 0, 0))
DEWPOINT = Given("dewpoint", (0, 0, 6), alternative="another humidity")
DEPRESSION = Given("dewpoint_depression", (0, 0, 7), alternative="another humidity")
SPECIFIC_HUMIDITY = Given("specific_humidity", (0, 1, 0), alternative="another humidity")
RELATIVE_HUMIDITY = Given("relative_humidity", (0, 1, 1), alternative="another humidity")
MIXING_RATIO = Given("humidity_mixing_ratio", (0, 1, 2), alternative="another humidity")
WIND_U = Given("wind_u", (0, 2, 2))
WIND_V = Given("wind_v", (0, 2, 3))
PRESSURE = Given("pressure", (0, 3, 0))
HEIGHT = Given("geopotential_height", (0, 3, 5))

# The inputs that are neither fields nor rows.
_LEVEL = "the level's pressure"
NORTH = North._fields


def _is_jma_aloft(setting: Setting) -> bool:
    return setting.is_jma and setting.is_isobaric


_TABLE = (
    # Wind. To turn it takes float32, as released.
    Formula("wind_speed", winds.speed_of, (WIND_U, WIND_V), Result((0, 2, 1), "m s-1", "wind_speed"), dtype=np.float32),
    Formula(
        "wind_direction",
        winds.direction_of,
        ("eastward", "northward"),
        Result((0, 2, 0), "degree", "wind_from_direction", is_direction=True),
        dtype=np.float32,
    ),
    Formula("eastward", None, (WIND_U,), applies=lambda at: not at.winds_follow_grid),
    Formula("northward", None, (WIND_V,), applies=lambda at: not at.winds_follow_grid),
    Formula("eastward", winds.eastward, (WIND_U, WIND_V, *NORTH), None, lambda at: at.winds_follow_grid, np.float32),
    Formula("northward", winds.northward, (WIND_V, WIND_U, *NORTH), None, lambda at: at.winds_follow_grid, np.float32),
    # Pressure. That of the ground is within 0.03% of that at the screen.
    Formula("pressure", None, (_LEVEL,), applies=lambda at: at.is_isobaric),
    Formula("pressure", None, (PRESSURE._replace(is_at_ground=True),), applies=lambda at: at.is_at_screen),
    Formula("pressure", None, (PRESSURE,), applies=lambda at: not at.is_isobaric),
    # Humidity. Relative humidity comes last, as centres differ on what it is relative to.
    Formula("saturation", air.saturation_as_at_jma, (TEMPERATURE,), applies=_is_jma_aloft),
    Formula("saturation", air.saturation_over_water, (TEMPERATURE,), applies=lambda at: not _is_jma_aloft(at)),
    Formula("vapour", air.saturation_over_water, (DEWPOINT,)),
    Formula("vapour", air.vapour_of_depression, (TEMPERATURE, DEPRESSION)),
    Formula("vapour", air.vapour_of_specific_humidity, (SPECIFIC_HUMIDITY, "pressure")),
    Formula("vapour", air.vapour_of_mixing_ratio, (MIXING_RATIO, "pressure")),
    Formula("vapour", air.vapour_of_relative_humidity, ("saturation", RELATIVE_HUMIDITY)),
    Formula(
        "dewpoint", air.dewpoint, ("vapour",), Result((0, 0, 6), "K", "dew_point_temperature"), follows=TEMPERATURE
    ),
    Formula(
        "dewpoint_depression",
        air.dewpoint_depression,
        (TEMPERATURE, "vapour"),
        Result((0, 0, 7), "K", "dew_point_depression"),
    ),
    Formula(
        "relative_humidity",
        air.relative_humidity,
        ("saturation", "vapour"),
        Result((0, 1, 1), "%", "relative_humidity"),
    ),
    Formula(
        "specific_humidity",
        air.specific_humidity,
        ("vapour", "pressure"),
        Result((0, 1, 0), "kg kg-1", "specific_humidity"),
        follows=TEMPERATURE,
    ),
    Formula(
        "wet_bulb_temperature",
        air.wet_bulb_temperature,
        (TEMPERATURE, "vapour", "pressure"),
        Result((0, 0, 27), "K", "wet_bulb_temperature"),
    ),
    Formula(
        "potential_temperature",
        air.potential_temperature,
        (TEMPERATURE, "pressure"),
        Result((0, 0, 2), "K", "air_potential_temperature"),
    ),
    Formula(
        "equivalent_potential_temperature",
        air.equivalent_potential_temperature,
        (TEMPERATURE, "vapour", "pressure"),
        Result((0, 0, 3), "K"),
    ),
    Formula("geopotential", air.geopotential, (HEIGHT,), Result((0, 3, 4), "m2 s-2", "geopotential")),
    Formula(
        "water_vapour_flux",
        air.water_vapour_flux,
        (TEMPERATURE, "vapour", "wind_speed"),
        Result((0, 1, 255), "kg m-2 s-1"),  # GRIB has no number for it
    ),
    Formula(
        "showalter_index",
        air.showalter_index,
        (At(TEMPERATURE, 850), At("vapour", 850), At("pressure", 850), At(TEMPERATURE, 500), At("pressure", 500)),
        Result((0, 7, 13), "K", "atmosphere_stability_showalter_index", level=850),
        applies=lambda at: at.is_isobaric,
    ),
)

FORMULAS = {row.name: row.result for row in _TABLE if row.result}  # by the names that --derive takes


class Method(NamedTuple):
    """One way to compute a quantity from fields alone."""

    expression: Call
    inputs: tuple[Given, ...]  # as the expression numbers them


@lru_cache(maxsize=4096)
def methods_of(name: str, setting: Setting) -> tuple[Method, ...]:
    """The ways to compute a quantity, best first. None of them takes the delivered quantity itself."""
    result = FORMULAS.get(name)
    methods = []
    for call in _expansions(name, setting, None):
        inputs = tuple(dict.fromkeys(_givens_in(call)))
        if not (result and any(given.code == result.code for given in inputs)):
            methods.append(Method(_numbered(call, inputs), inputs))
    return tuple(methods)


def inputs_of(name: str, setting: Setting) -> tuple[Given, ...]:
    """Every input that some method of a formula takes."""
    return tuple(dict.fromkeys(given for method in methods_of(name, setting) for given in method.inputs))


def usual_inputs_in_words(name: str) -> str:
    """What a formula takes on pressure levels by its last method, which has the most common inputs."""
    usual = methods_of(name, Setting(is_isobaric=True))[-1]
    return " and ".join(given.in_words() for given in usual.inputs)


def leading_input_of(name: str, setting: Setting) -> Given:
    """The variable that a formula's series follows: it has that variable's key, and is chosen with it."""
    follows = next(row.follows for row in _TABLE if row.name == name)
    return follows or methods_of(name, setting)[0].inputs[0]


def is_direction(name: str) -> bool:
    return name in FORMULAS and FORMULAS[name].is_direction


def turning(*, is_u: bool) -> Call:
    """The expression for a component of any vector, turned from the grid's axes. Input 1 is the other component."""
    (method,) = methods_of("eastward" if is_u else "northward", Setting(winds_follow_grid=True))
    return method.expression


def evaluate(expression: Any, inputs: Sequence[Any], north: Callable[[], North]) -> Any:
    """The values of an expression. `north` is called only if the expression turns a vector."""
    if isinstance(expression, Input):
        return inputs[expression.number]
    if isinstance(expression, str):
        return getattr(north(), expression)
    if not isinstance(expression, Call):
        return expression
    arguments = (evaluate(argument, inputs, north) for argument in expression.arguments)
    typed = (value if np.isscalar(value) else value.astype(expression.dtype, copy=False) for value in arguments)
    return expression.function(*typed)


def _expansions(quantity: Given | At | str, setting: Setting, level: float | None) -> Iterator[Any]:
    """Each expression for a quantity, with a `Given` in the place of each field. `level` is that of an `At`."""
    if isinstance(quantity, At):
        yield from _expansions(quantity.quantity, setting._replace(level=quantity.level), quantity.level)
    elif isinstance(quantity, Given):
        yield quantity._replace(level=level)
    elif quantity == _LEVEL:
        yield 100.0 * (setting.level or 0)
    elif quantity in NORTH:
        yield quantity
    else:
        for row in _TABLE:
            if row.name == quantity and row.applies(setting):
                for arguments in product(*(_expansions(each, setting, level) for each in row.inputs)):
                    yield Call(row.function, arguments, row.dtype) if row.function else arguments[0]


def _givens_in(expression: Any) -> Iterator[Given]:
    if isinstance(expression, Given):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from _givens_in(argument)


def _numbered(expression: Any, inputs: tuple[Given, ...]) -> Any:
    if isinstance(expression, Given):
        return Input(inputs.index(expression))
    if isinstance(expression, Call):
        return expression._replace(arguments=tuple(_numbered(argument, inputs) for argument in expression.arguments))
    return expression
