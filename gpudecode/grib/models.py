"""Which forecast model made a field: a key from its centre and generating process, and the model's usual name."""

from gpudecode.grib.octets import MISSING
from gpudecode.grib.parameters import DWD, ECMWF, JMA, MRMS, NCEP, NDFD

_GFS_ANALYSES = (81, 82)
_GFS_FORECAST = 96
_FIRST_IFS_CYCLE = 100
_JMA_GUIDANCE = 40  # the process that follows a model

# JMA names its model in the background process.
_NAMES_AT_JMA = {
    2: "GSM",
    12: "GEPS",
    13: "GEPS",
    31: "MSM",
    41: "LFM",
    61: "MEPS",
    62: "LEPS",
    150: "precipitation-analysis",
    151: "high-resolution-nowcast",
    153: "tornado-nowcast",
    154: "lightning-nowcast",
    160: "landslide-risk",
    170: "typhoon-probability",
    201: "radar",
    205: "weather-analysis",
    215: "MOVE-JPN",
    220: "GWM",
    221: "CWM",
    223: "WEM",
    225: "storm-surge",
    250: "dust",
}
_JMA_ENSEMBLES = ("GEPS", "MEPS", "LEPS")
# By centre and process; None stands for every process.
_NAMES: dict[tuple[int, int | None], str] = {
    (NCEP, 11): "GFS-Wave",
    (NCEP, 12): "P-Surge",
    (NCEP, 39): "NGM",
    (NCEP, 83): "HRRR",
    (NCEP, 84): "NAM",
    (NCEP, _GFS_FORECAST): "GFS",
    (NCEP, 98): "CFS",
    (NCEP, 104): "NBM",
    (NCEP, 105): "RAP",
    (NCEP, 107): "GEFS",
    (NCEP, 109): "RTMA",
    (NCEP, 113): "SREF",
    (NCEP, 114): "NAEFS",
    (NCEP, 118): "URMA",
    (NCEP, 132): "HREF",
    (NCEP, 134): "RRFS",
    (NCEP, 211): "AQM",
    (NDFD, None): "NDFD",
    (JMA, 201): "JRA-55",  # in GRIB1, which has no background process
    (54, 36): "RDPS",
    (54, 47): "GDPS",
    (54, 50): "HRDPS",
    (DWD, 1): "ICON",
    (DWD, 2): "ICON-EU",
    (DWD, 11): "ICON-D2",
    (85, 204): "AROME",
    (85, 211): "ARPEGE",
    (ECMWF, _FIRST_IFS_CYCLE): "IFS",
    **{(ECMWF, version): "AIFS" for version in range(1, 6)},
    (MRMS, None): "MRMS",
}


def model_key(centre: int, background: int, process: int) -> str:
    """A key that is the same for all fields of one forecast model. Ledgers store it."""
    if centre == JMA:
        return f"{centre}/{background}/{process}"
    if centre == NCEP and process in _GFS_ANALYSES:  # the analyses of GFS are step 0 of its forecasts
        process = _GFS_FORECAST
    if centre == ECMWF and process >= _FIRST_IFS_CYCLE:  # IFS counts its cycles here
        process = _FIRST_IFS_CYCLE
    return f"{centre}/{process}"


def model_name(key: str) -> str:
    """The usual name of a model, or else its key. That is empty for a field of an unknown template."""
    if not key:
        return ""
    centre, *processes = map(int, key.split("/"))
    if centre != JMA:
        return _NAMES.get((centre, processes[0])) or _NAMES.get((centre, None), key)
    background, process = processes
    if background not in _NAMES_AT_JMA:
        return _NAMES.get((centre, process), key) if background == MISSING else key
    suffix = "-guidance" if process == _JMA_GUIDANCE else ""
    return _NAMES_AT_JMA[background] + suffix


def is_model_name(name: str) -> bool:
    """Whether some model is called so, in upper or lower case, or whether the text is a key or a pattern."""
    known = {each.upper() for each in (*_NAMES_AT_JMA.values(), *_NAMES.values())}
    return name.upper().removesuffix("-GUIDANCE") in known or "/" in name or "*" in name


def centre_of(key: str) -> str:
    centre, _, _ = key.partition("/")
    return centre


def is_jma_ensemble(key: str) -> bool:
    return centre_of(key) == str(JMA) and model_name(key) in _JMA_ENSEMBLES
