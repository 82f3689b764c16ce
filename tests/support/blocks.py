"""Groups, blocks and tasks made straight from small files, for tests of one decision at a time."""

from gpudecode.archive.diff import diff
from gpudecode.layout.cells import cells_of
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.view.cells import View


def block_of(sources, **options):
    """The one block that the sources give, with nothing stored, and its conversion."""
    conversion = Conversion.parse(options)
    view = View(sources, conversion, {}, Observer())
    ((block, _),) = view.blocks(*view.groups)
    return block, conversion


def diff_of(block, sink):
    return diff(block, list(cells_of(block)), sink)
