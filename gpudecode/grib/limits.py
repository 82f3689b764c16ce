"""What a file may claim. Each limit is far above real products and is checked before anything is allocated."""

MAX_POINTS = 1 << 28  # in one grid; the largest in common use has 47 million
MAX_LINE = 1 << 26  # points in a row, a column or a grid without rows, each of which needs a coordinate
MAX_FIELDS = 1_000_000  # in one file, and as many faults or members; JMA's weekly ensemble has 20,466
MAX_HEADER_OCTETS = 1 << 22  # in one of sections 1, 3, 4 and 5
# xarray counts nanoseconds in 64 bits. One time beyond them would keep a whole store from opening.
FIRST_YEAR = 1678
LAST_YEAR = 2261
MAX_DURATION_YEARS = 290
MAX_FAILURES = 1000  # named in one file; the rest are counted
