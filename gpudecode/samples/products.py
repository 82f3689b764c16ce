"""JMA's products, as a table. docs/samples.md says which details are JMA's and which are made up."""

from collections.abc import Iterable, Mapping
from datetime import timedelta

from gpudecode.samples.schema import (
    ACCUMULATION,
    AVERAGE,
    GROUND,
    HEIGHT,
    HOUR,
    HYBRID,
    ISOBARIC,
    MINUTE,
    SEA_LEVEL,
    Block,
    LambertGrid,
    LatLonGrid,
    Level,
    Model,
    Product,
    Variable,
)

Variables = tuple[Variable, ...]
HALF_HOUR = 30 * MINUTE

LEPS = Model(process=62, time_unit=MINUTE, time_step=HALF_HOUR, pairs=10)
MEPS = Model(process=61, time_unit=HOUR, time_step=HOUR, pairs=10)
LFM = Model(process=41, time_unit=MINUTE, time_step=HALF_HOUR, cycle=HOUR)
MSM = Model(process=31, time_unit=HOUR, time_step=HOUR, cycle=3 * HOUR)
WEEKLY = Model(process=12, time_unit=HOUR, time_step=6 * HOUR, pairs=13, control_type=1, cycle=12 * HOUR)
GSM = Model(process=2, time_unit=HOUR, time_step=3 * HOUR)


def _regional(rows: int, columns: int, present: int | None = None) -> LatLonGrid:
    """A grid over JMA's regional domain, from 47.6N 120E to 22.4N 150E."""
    return LatLonGrid(
        rows,
        columns,
        north=47_600_000,
        west=120_000_000,
        row_step=25_200_000 // (rows - 1),
        column_step=30_000_000 // (columns - 1),
        present=present,
    )


def _global(step: int) -> LatLonGrid:
    """A grid from pole to pole, with `step` millionths of a degree between its points."""
    rows = 180_000_000 // step + 1
    columns = 360_000_000 // step
    return LatLonGrid(rows, columns, north=90_000_000, west=0, row_step=step, column_step=step)


LEPS_2KM = _regional(1261, 1201, present=1_396_379)
LEPS_4KM = _regional(631, 601, present=349_363)
LFM_1KM = _regional(2521, 2401, present=5_584_171)
LFM_2KM = _regional(1261, 1201, present=1_396_598)
MESO_5KM = _regional(505, 481)
MESO_10KM = _regional(253, 241)
AROUND_JAPAN = LatLonGrid(40, 73, north=71_250_000, west=90_000_000, row_step=1_250_000, column_step=1_250_000)
MODEL_GRID = LambertGrid(
    rows=2601,
    columns=3161,
    first_latitude=42_757_018,
    first_longitude=110_994_015,
    spacing_m=1000,
    parallels=(60_000_000, 30_000_000),
    meridian=140_000_000,
    earth_radius_m=6_371_000,
)

SURFACE = Level(GROUND)
AT_1P5M = Level(HEIGHT, scale=1, value=15)
AT_2M = Level(HEIGHT, scale=0, value=2)
AT_10M = Level(HEIGHT, scale=0, value=10)
WIND = ("wind_u", "wind_v")
CLOUDS = ("cloud_cover_total", "cloud_cover_low", "cloud_cover_mid", "cloud_cover_high")
LEVELS_HPA = (1000, 975, 950, 925, 900, 850, 800, 700, 600, 500, 400, 300, 250, 200, 150, 100)
HUMID_LEVELS_HPA = tuple(hpa for hpa in LEVELS_HPA if hpa >= 300)


def _at(level: Level, *quantities: str) -> Variables:
    return tuple(Variable(quantity, level) for quantity in quantities)


def _isobaric(levels_hpa: Iterable[int], *quantities: str) -> Variables:
    variables: Variables = ()
    for hpa in levels_hpa:
        variables += _at(Level(ISOBARIC, scale=-2, value=hpa), *quantities)
    return variables


def _hybrid(first: int, last: int, quantity: str) -> Variables:
    return tuple(Variable(quantity, Level(HYBRID, scale=0, value=number)) for number in range(first, last + 1))


def _surface(screen: Level, rain_window: timedelta | None = None) -> Variables:
    """What every surface product holds. `screen` is the height at which it gives the temperature."""
    return (
        *_at(Level(SEA_LEVEL), "pressure_msl"),
        *_at(AT_10M, *WIND),
        *_at(screen, "temperature"),
        Variable("precipitation", SURFACE, ACCUMULATION, rain_window),
    )


def _radiation(window: timedelta) -> Variables:
    return (Variable("shortwave_down", SURFACE, AVERAGE, window),)


DETAILS = _at(SURFACE, "pressure", *CLOUDS) + _at(AT_1P5M, "relative_humidity")
LFM_SURFACE = _surface(AT_1P5M) + _radiation(HALF_HOUR) + DETAILS
DRY_AIR = ("geopotential_height", *WIND, "temperature")
UPPER_AIR = _isobaric(LEVELS_HPA, *DRY_AIR, "omega") + _isobaric(HUMID_LEVELS_HPA, "relative_humidity")
MEPS_UPPER_AIR = (
    *_isobaric((975, 950, 925, 850, 300), *WIND),
    *_isobaric((975, 950, 925, 850, 500), "temperature"),
    *_isobaric((925, 850, 500), "relative_humidity"),
    *_isobaric((500, 300), "geopotential_height"),
)
GLOBAL_SURFACE = _surface(AT_2M) + _at(AT_2M, "relative_humidity")
WEEKLY_GLOBAL = GLOBAL_SURFACE + _isobaric((850, 500, 300), *DRY_AIR, "relative_humidity")
WEEKLY_JAPAN = WEEKLY_GLOBAL + _at(SURFACE, "cloud_cover_total") + _isobaric((700,), "omega")

MODEL_LEVELS = {
    "Lm01-17_Ptemperature": _at(AT_1P5M, "temperature") + _hybrid(1, 17, "temperature"),
    "Lm18-39_Ptemperature": _hybrid(18, 39, "temperature"),
    "Lm40-76_Ptemperature": _hybrid(40, 76, "temperature"),
    "Lm01-17_Ppressure": _at(SURFACE, "pressure") + _hybrid(1, 17, "pressure"),
    **{f"Lm01-17_P{name}": _at(AT_10M, name) + _hybrid(1, 17, name) for name in WIND},
    **{
        f"Lm01-17_P{name}": _hybrid(1, 17, name)
        for name in ("wind_w", "density", "specific_humidity", "cloud_water_content", "rain_content")
    },
    **{f"Lm40-76_P{name}": _hybrid(40, 76, name) for name in ("cloud_ice_content", "snow_content", "graupel_content")},
    **{f"Lsurf_P{name}": (Variable(name, SURFACE, ACCUMULATION),) for name in ("rain", "snow", "ice", "graupel")},
}


def _model_grid(files: Mapping[str, Variables]) -> dict[str, tuple[Block, ...]]:
    # 40 is the largest coarsening that keeps both the corners and the point at 30N 140E.
    return {
        f"LFM_GPV_Rjp_Glm1km_{tag}": (Block(MODEL_GRID, coarsening=40, variables=variables, roughness=0.3),)
        for tag, variables in files.items()
    }


PRODUCTS: Mapping[str, Product] = {
    "leps": Product(
        "Local ensemble, surface: 21 members at 2 km, every 3 h",
        LEPS,
        {"LEPS_GPV_Rjp_Lsurf": (Block(LEPS_2KM, 10, _surface(AT_1P5M) + _radiation(3 * HOUR)),)},
        step=3 * HOUR,
        last_step=21 * HOUR,
    ),
    "leps-detailed-surface": Product(
        "Local ensemble, detailed surface: 21 members at 2 km, every 30 min",
        LEPS,
        {"LEPS_GPV_Rjp_Lsurf_Pall": (Block(LEPS_2KM, 10, _surface(AT_1P5M) + _radiation(HOUR) + DETAILS),)},
        step=HALF_HOUR,
        last_step=21 * HOUR,
    ),
    "leps-detailed-pressure": Product(
        "Local ensemble, 16 pressure levels: 21 members at 4 km, hourly",
        LEPS,
        {"LEPS_GPV_Rjp_L-pall": (Block(LEPS_4KM, 15, UPPER_AIR, roughness=1.4),)},
        step=HOUR,
        last_step=21 * HOUR,
    ),
    "meps-surface": Product(
        "Mesoscale ensemble, surface: 21 members at 5 km, every 3 h",
        MEPS,
        {"MEPS_GPV_Rjp_Lsurf": (Block(MESO_5KM, 8, _surface(AT_1P5M, 3 * HOUR) + _radiation(3 * HOUR)),)},
        step=3 * HOUR,
        last_step=39 * HOUR,
        steps_per_file=6,
    ),
    "meps-pressure": Product(
        "Mesoscale ensemble, 6 pressure levels: 21 members at 10 km, every 3 h",
        MEPS,
        {"MEPS_GPV_Rjp_L-pall": (Block(MESO_10KM, 6, MEPS_UPPER_AIR, roughness=4.0),)},
        step=3 * HOUR,
        last_step=39 * HOUR,
        steps_per_file=6,
    ),
    "lfm-surface": Product(
        "Local forecast model, surface: 1 km, every 30 min",
        LFM,
        {"LFM_GPV_Rjp_Gll1km_Lsurf": (Block(LFM_1KM, 10, LFM_SURFACE),)},
        step=HALF_HOUR,
        last_step=18 * HOUR,
    ),
    "lfm-pressure": Product(
        "Local forecast model, 16 pressure levels: 2 km, hourly",
        LFM,
        {"LFM_GPV_Rjp_Gll2km_L-pall": (Block(LFM_2KM, 10, UPPER_AIR, roughness=0.65),)},
        step=HOUR,
        last_step=18 * HOUR,
    ),
    "lfm-2km-surface": Product(
        "Local forecast model in its older form, surface: 2 km, simple packing",
        LFM,
        {"LFM_GPV_Rjp_Lsurf": (Block(LFM_2KM, 10, LFM_SURFACE),)},
        step=HALF_HOUR,
        last_step=18 * HOUR,
        simple_bits=12,
    ),
    "lfm-2km-pressure": Product(
        "Local forecast model in its older form, 16 pressure levels: 4 km, simple packing",
        LFM,
        {"LFM_GPV_Rjp_L-pall": (Block(LEPS_4KM, 10, UPPER_AIR),)},
        step=HOUR,
        last_step=18 * HOUR,
        simple_bits=12,
    ),
    "lfm-model-levels": Product(
        "Local forecast model on its own levels and 1 km Lambert grid, one variable a file",
        LFM,
        _model_grid(MODEL_LEVELS),
        step=HOUR,
        last_step=18 * HOUR,
        steps_per_file=5,
        full_size_series=1,
    ),
    "lfm-terrain": Product(
        "Terrain height, land fraction, latitude and longitude of the Lambert grid",
        LFM,
        _model_grid(
            {
                f"Lsurf_P{name}": _at(SURFACE, name)
                for name in ("terrain_height", "land_fraction", "point_latitude", "point_longitude")
            }
        ),
        step=HOUR,
        last_step=0 * HOUR,
        simple_bits=16,
    ),
    "weekly-global": Product(
        "Weekly ensemble, global: 27 members at 2.5 degrees, every 12 h",
        WEEKLY,
        {"EPSW_GPV_Rgl": (Block(_global(2_500_000), 4, WEEKLY_GLOBAL),)},
        step=12 * HOUR,
        last_step=264 * HOUR,
        steps_per_file=17,
        simple_bits=12,
        small_last_step=48 * HOUR,
    ),
    "weekly-japan": Product(
        "Weekly ensemble, around Japan: 27 members at 1.25 degrees, every 6 h",
        WEEKLY,
        {"EPSW_GPV_Rjp": (Block(AROUND_JAPAN, 3, WEEKLY_JAPAN),)},
        step=6 * HOUR,
        last_step=264 * HOUR,
        steps_per_file=33,
        simple_bits=12,
        small_last_step=24 * HOUR,
    ),
    "msm": Product(
        "Mesoscale model, surface: 5 km, hourly",
        MSM,
        {"MSM_GPV_Rjp_Lsurf": (Block(MESO_5KM, 8, _surface(AT_1P5M, HOUR) + _radiation(HOUR) + DETAILS),)},
        step=HOUR,
        last_step=39 * HOUR,
        steps_per_file=16,
        simple_bits=12,
    ),
    "gsm": Product(
        "Global model: 0.5 degrees, changing to 1 degree above 100 hPa inside the message",
        GSM,
        {
            "GSM_GPV_Rgl": (
                Block(_global(500_000), 10, GLOBAL_SURFACE + _at(SURFACE, "pressure", *CLOUDS) + UPPER_AIR),
                Block(_global(1_000_000), 10, _isobaric((70, 50, 30, 20, 10), *DRY_AIR, "omega")),
            )
        },
        step=6 * HOUR,
        last_step=132 * HOUR,
        simple_bits=12,
    ),
}
