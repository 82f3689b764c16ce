"""Brings an Icechunk index up to date: its files, its metadata, and the references that are its chunks."""
