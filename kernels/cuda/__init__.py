"""The CUDA C++ sources, which NVRTC compiles at run time."""

from importlib import resources

# Each file uses what those before it define.
FILES = (
    "parallel.cuh",
    "floats.cuh",
    "field.cuh",
    "jobs.cuh",
    "bitmaps.cu",
    "groups.cu",
    # The general path.
    "unpack.cuh",
    "differences.cu",
    "values.cu",
    # The fast path.
    "fast_unpack.cu",
    "fast_marks.cu",
    "fast_values.cu",
    # Parts of fields.
    "walker.cuh",
    "waypoints.cu",
    "parts.cu",
    # What is done with the values before they are downloaded.
    "regions.cu",
    "members.cuh",
    "ensemble.cu",
    "channels.cu",
    "lz4.cuh",
    "blosc.cu",
)


def source() -> str:
    """All files as one text, because CuPy's cache of compiled kernels does not look into included files."""
    folder = resources.files(__name__)
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in FILES)
