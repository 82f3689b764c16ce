"""A sorted map that is stored as a tree of small pages, so that one change costs the same at any map size.

A page is never rewritten. A change makes new pages from its leaf up to the top page, which is part of the manifest.
"""

import threading
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from gpudecode.arithmetic import ceil_div
from gpudecode.parallel import map_threads

K = TypeVar("K", bound=str | tuple[Any, ...])
V = TypeVar("V")

PAGE_ENTRIES = 32  # an append decodes one page of blocks and encodes it twice, so larger pages would slow appends


@dataclass
class Page(Generic[K, V]):
    """A node of the tree. A leaf has entries, and any other node has children. Both are sorted by key."""

    entries: dict[K, V] = field(default_factory=dict)
    children: dict[K, str] = field(default_factory=dict)  # each child's first key -> the name of the child's page

    @property
    def size(self) -> int:
        return len(self.entries) + len(self.children)

    def route(self, keys: Iterable[K]) -> dict[str, list[K]]:
        """Group keys by the name of the child page that covers them."""
        first_keys = list(self.children)
        routed = defaultdict(list)
        for key in keys:
            number = max(bisect_right(first_keys, key) - 1, 0)
            routed[self.children[first_keys[number]]].append(key)
        return routed

    def split(self) -> Iterator[tuple[K, "Page[K, V]"]]:
        """Split into evenly sized pages of at most PAGE_ENTRIES. Yields (first key, page)."""
        keys = list(self.children or self.entries)
        size = ceil_div(len(keys), ceil_div(len(keys), PAGE_ENTRIES))
        for start in range(0, len(keys), size):
            part = keys[start : start + size]
            if self.children:
                yield part[0], Page(children={key: self.children[key] for key in part})
            else:
                yield part[0], Page(entries={key: self.entries[key] for key in part})


def _no_pages(name: str) -> Page[Any, Any]:
    raise AssertionError("a map that was never stored has no pages to read")


class PagedMap(Generic[K, V]):
    """A map whose pages are read when they are needed. Changes stay in memory until `save`.

    Any thread may get and set entries.
    """

    def __init__(self, top: Page[K, V] | None = None, count: int = 0) -> None:
        self.top = top or Page()
        self.count = count
        self.read_page: Callable[[str], Page[K, V]] = _no_pages
        self.threads = 1  # how many pages are read at once
        self._changes: dict[K, V] = {}
        self._pages: dict[str, Page[K, V]] = {}
        self._lock = threading.Lock()

    @property
    def has_changes(self) -> bool:
        return bool(self._changes)

    def get(self, key: K) -> V | None:
        if key in self._changes:
            return self._changes[key]
        page = self.top
        while page.children:
            (name,) = page.route([key])
            page = self._page(name)
        return page.entries.get(key)

    def __getitem__(self, key: K) -> V:
        value = self.get(key)
        if value is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: K, value: V) -> None:
        with self._lock:
            earlier = self.get(key)
            if earlier is None:
                self.count += 1
            if earlier != value:
                self._changes[key] = value

    def prefetch(self, keys: Iterable[K]) -> None:
        """Read the pages of many keys at once, which `get` would read one after another."""
        level = [(self.top, list(keys))]
        while level:
            routed: dict[str, list[K]] = {}
            for page, below in level:
                if page.children:
                    routed |= page.route(below)
            level = list(zip(self._many_pages(list(routed)), routed.values(), strict=True))

    def read_all(self) -> dict[K, V]:
        """Every entry, in the order of the keys."""
        entries = dict(self.top.entries)
        for page in self.all_pages().values():
            entries |= page.entries
        entries |= self._changes
        return {key: entries[key] for key in sorted(entries)}

    def read_between(self, first: K, end: K) -> dict[K, V]:
        """The entries with `first` <= key < `end`. Only the pages that overlap this range are read."""
        entries: dict[K, V] = {}
        level = [self.top]
        while level:
            names = []
            for page in level:
                entries |= page.entries
                keys = list(page.children)
                start = max(bisect_right(keys, first) - 1, 0)
                names += [page.children[key] for key in keys[start : bisect_left(keys, end)]]
            level = self._many_pages(names)
        entries |= self._changes
        keys = sorted(entries)
        return {key: entries[key] for key in keys[bisect_left(keys, first) : bisect_left(keys, end)]}

    def all_pages(self) -> dict[str, Page[K, V]]:
        """Every page below the top, by name."""
        pages: dict[str, Page[K, V]] = {}
        names = list(self.top.children.values())
        while names:
            level = self._many_pages(names)
            pages.update(zip(names, level, strict=True))
            names = [name for page in level for name in page.children.values()]
        return pages

    def save(self, write_page: Callable[[Page[K, V]], str]) -> set[str]:
        """Merge the changes into the tree. Returns the names of the pages that became obsolete.

        `write_page` is given each new page, and returns its name.
        """
        replaced: set[str] = set()
        written: dict[str, Page[K, V]] = {}

        def write_parts(page: Page[K, V]) -> dict[K, str]:
            names = {}
            for first_key, part in page.split():
                names[first_key] = write_page(part)
                written[names[first_key]] = part
            return names

        def changed(page: Page[K, V], keys: list[K]) -> Page[K, V]:
            if not page.children:
                entries = page.entries | {key: self._changes[key] for key in keys}
                return Page(entries={key: entries[key] for key in sorted(entries)})
            routed = page.route(keys)
            children: dict[K, str] = {}
            for first_key, name in page.children.items():
                if name in routed:
                    replaced.add(name)
                    children |= write_parts(changed(self._page(name), routed[name]))
                else:
                    children[first_key] = name
            return Page(children=children)

        top = changed(self.top, list(self._changes))
        while top.size > PAGE_ENTRIES:
            top = Page(children=write_parts(top))
        self.top = top
        self._changes = {}
        self._pages = {name: page for name, page in self._pages.items() if name not in replaced} | written
        return replaced - written.keys()

    def _page(self, name: str) -> Page[K, V]:
        if name not in self._pages:
            self._pages[name] = self.read_page(name)
        return self._pages[name]

    def _many_pages(self, names: list[str]) -> list[Page[K, V]]:
        return list(map_threads(self._page, names, min(self.threads, len(names))))
