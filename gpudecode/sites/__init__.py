"""Reads lists of sites as people, spreadsheets, map tools and JMA save them.

`files` detects the file format. Each reader yields entries, and `names` turns the entries into uniquely named sites.
"""

from gpudecode.sites.site import Site

__all__ = ["Site"]
