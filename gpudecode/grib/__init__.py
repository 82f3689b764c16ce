"""Bytes to fields: sections, templates, code tables and grids. No I/O and no threads."""
