"""Local files behind the protocol `counted://`, which adds up the bytes that are read."""

import tempfile
from pathlib import Path

import fsspec
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem


class Counting(DirFileSystem):
    protocol = "counted"
    bytes_read = 0

    def __init__(self, **options):
        super().__init__(Path(tempfile.gettempdir()).anchor, LocalFileSystem())

    def cat_file(self, path, start=None, end=None, **options):
        data = super().cat_file(path, start=start, end=end)
        Counting.bytes_read += len(data)
        return data

    def open(self, *arguments, **options):
        raise AssertionError("a read that would not be counted")


def counted(path):
    """The URL of a file, with the count set to 0."""
    fsspec.register_implementation("counted", Counting, clobber=True)
    Counting.bytes_read = 0
    return f"counted://{path.as_posix().partition('/')[2]}"
