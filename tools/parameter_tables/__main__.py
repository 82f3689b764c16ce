"""Makes descriptions.tsv, short_names.tsv and edition1.tsv in gpudecode/grib again.

Usage, from the root of the checkout, with the eccodes package installed:

    pip download --no-deps grib2io && tar xf grib2io-*.tar.gz
    apt-get download gdal-data && dpkg -x gdal-data_*.deb gdal
    python -m tools.parameter_tables grib2io-*/src/grib2io/tables gdal/usr/share/gdal

The sources, and the versions behind the committed tables:

- ecCodes 2.50 (ECMWF, Apache-2.0): the WMO's code table 4.2, the local tables of ECMWF and DWD, and short names.
- grib2io 2.8.2 (NOAA, MIT): NCEP's, NDFD's and MRMS's tables, with the abbreviations that wgrib2 prints.
- GDAL 3.6.2 (OSGeo, MIT; its tables come from NOAA's degrib): the codes of NDFD and MRMS that grib2io lacks.
- jma.tsv and edition1_ncep.tsv, which are kept by hand and name their own sources.
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from tools.parameter_tables import descriptions, edition1, short_names

TABLES = Path(__file__).parents[2] / "gpudecode" / "grib"
HEADING = "# Made by tools/parameter_tables, from {}. Do not edit."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("grib2io", type=Path, help="the folder that holds section4_discipline0.py")
    parser.add_argument("gdal", type=Path, help="the folder that holds grib2_table_4_2_local_NDFD.csv")
    folders = parser.parse_args()
    write(
        "descriptions.tsv",
        "the tables of the WMO, NOAA, ECMWF, DWD and JMA, as ecCodes (Apache-2.0), grib2io and GDAL (MIT) carry them",
        descriptions.COLUMNS,
        descriptions.rows(folders.grib2io, folders.gdal),
    )
    write("short_names.tsv", "the definitions of ecCodes (ECMWF, Apache-2.0)", short_names.COLUMNS, short_names.rows())
    credit = "the definitions of ecCodes (ECMWF, Apache-2.0) and NCEP's Office Note 388"
    write("edition1.tsv", credit, edition1.COLUMNS, edition1.rows())


def write(name: str, credit: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [HEADING.format(credit), "\t".join(["centre", "discipline", "category", "number", *columns])]
    for row in rows:
        lines.append("\t".join("" if cell is None else str(cell) for cell in row))
    (TABLES / name).write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
