"""Reads lists of sites as people, spreadsheets, map tools and JMA save them.

`files` tells the kinds of file apart. Each reader yields entries, and `names` makes sites of them.
"""

from gpudecode.sites.files import read_sites
from gpudecode.sites.site import Site

__all__ = ["Site", "read_sites"]
