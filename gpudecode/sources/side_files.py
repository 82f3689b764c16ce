"""Tells the files that lie beside forecasts, and are passed over, by their names."""

import re

from gpudecode.storage.folders import HADOOP_MARKER

_SIDE_FILE = re.compile(
    r"(\.(idx|index|inv|gbx9|ncx\d|md5|sha\d*|(md5|sha\d*)sum|crc|sig|asc|txt|md|json|csv|tsv|log|pdf|png"
    r"|xlsx?|tmp|part|partial|crdownload)|^(readme|license|manifest|_success|md5sums|sha\d+sums|checksums?"
    r"|thumbs\.db|desktop\.ini|index\.html)"
    r"|[:\uf03a]zone\.identifier)$",  # which Windows leaves beside a download that is copied into WSL
    re.IGNORECASE,
)


def is_side_file(relative_path: str) -> bool:
    """Whether a file is an index, a checksum, a note, a marker, hidden, or an upload under a temporary name."""
    parts = relative_path.split("/")
    hidden = any(part.startswith((".", "__MACOSX")) and part not in (".", "..") for part in parts)
    return hidden or parts[-1].endswith(HADOOP_MARKER) or _SIDE_FILE.search(parts[-1]) is not None
