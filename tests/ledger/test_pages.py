"""A paged map behaves as a dictionary does."""

from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from gpudecode.ledger import pages
from gpudecode.ledger.pages import PagedMap

KEYS = st.text("abc", max_size=3)


@given(st.lists(st.dictionaries(KEYS, st.integers(0, 2), max_size=12), max_size=8), st.integers(2, 4))
def test_any_changes_survive_being_stored_and_no_page_is_left_over(rounds, page_entries):
    stored, model, paged = {}, {}, PagedMap()

    def write_page(page):
        assert 0 < page.size <= page_entries
        stored[repr(page)] = page
        return repr(page)

    with patch.object(pages, "PAGE_ENTRIES", page_entries):
        for changes in rounds:
            for key, value in changes.items():
                paged[key] = value
            assert paged.has_changes == (not changes.items() <= model.items())
            model |= changes
            for name in paged.save(write_page):
                del stored[name]
            paged = PagedMap(paged.top, paged.count)
            paged.read_page = stored.__getitem__
            assert all(paged.get(key) == model.get(key) for key in [*model, "", "b", "z"])
            assert (list(paged.read_all().items()), paged.count) == (sorted(model.items()), len(model))
            assert paged.all_pages().keys() == stored.keys()
