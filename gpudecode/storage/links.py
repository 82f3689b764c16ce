"""Reads what a folder holds from the page of links that a web server makes for it."""

import re
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

from gpudecode.storage.urls import readable

_BARE_URL = re.compile(r"https?://[^\s<>\"']+")
_ABSOLUTE = re.compile(r"([a-z][a-z0-9+.-]*:)?//", re.IGNORECASE)
# A link that sorts the page, or is not to a file. Any other colon is taken for part of a name, as in T00:00.bin.
_NO_FILE = re.compile(r"[?#]|^(mailto|javascript|tel|data):", re.IGNORECASE)


class _Page(HTMLParser):
    """The links and the text of a page."""

    def __init__(self, page: str) -> None:
        super().__init__()
        self.links: list[str] = []
        self.texts: list[str] = []
        self._is_in_link = False
        self.feed(page.replace("<![", "<!"))  # Python's parser fails at marked sections that it does not know
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a":
            self._is_in_link = True
            self.links += [value.strip() for name, value in attrs if name == "href" and value]

    def handle_endtag(self, tag: str) -> None:
        if tag == "a":
            self._is_in_link = False

    def handle_data(self, data: str) -> None:
        self.texts.append(data)
        if not self._is_in_link:  # the text of a link may be cut short
            self.links += _BARE_URL.findall(data)


def linked_urls(page: str, folder: str, served_at: str) -> list[str]:
    """The URLs below a folder that its page links to. Those of subfolders end with a slash, as `folder` does.

    `served_at` is where redirections led. Each URL is `folder` and then the link's own spelling, by which
    ledgers know the file.
    """
    urls = set()
    for link in _Page(page).links:
        below = _path_below(link, served_at) or _path_below(link, folder)
        if below:
            differs_only_in_scheme = link.partition("://")[2] == (folder + below).partition("://")[2]
            urls.add(link if differs_only_in_scheme and link.startswith(("http:", "https:")) else folder + below)
    return sorted(urls)


def is_page_of(page: str, folder: str) -> bool:
    """Whether a page without entries is that of an empty folder, and not one that a server sends in its place.

    It is if it has no text, or names the folder, or links to the one above.
    """
    content = _Page(page)
    text = "".join(content.texts).strip()
    steps = [readable(step) for step in _steps(urlsplit(folder).path)]
    name = steps[-1] if steps else ""
    if not text or f"/{name}" in unquote(text):
        return True
    ways_up = {".."}
    if len(steps) > 1:  # any page may link to the top
        ways_up.add("/" + "/".join(steps[:-1]))
    return any(readable(link).rstrip("/") in ways_up for link in content.links)


def _path_below(link: str, folder: str) -> str | None:
    """The path that leads from a folder to the target of a link on its page, if that lies below it."""
    if _NO_FILE.search(link):
        return None
    base = urlsplit(folder)
    if _ABSOLUTE.match(link):
        host, _, path = link.partition("//")[2].partition("/")
        if host.rpartition("@")[2].lower() != base.netloc.rpartition("@")[2].lower():
            return None
    else:
        path = link if link.startswith("/") else f"{base.path}/{link}"
    start = _steps(base.path)
    steps = _steps(path)
    is_below = len(steps) > len(start) and list(map(unquote, steps[: len(start)])) == list(map(unquote, start))
    if not is_below:
        return None
    is_folder = unquote(path.rpartition("/")[2]) in ("", ".", "..")
    return "/".join(steps[len(start) :]) + ("/" if is_folder else "")


def _steps(path: str) -> list[str]:
    """The names in a path, once its dots are followed."""
    steps: list[str] = []
    for step in path.split("/"):
        if unquote(step) == "..":
            del steps[-1:]
        elif unquote(step) not in ("", "."):
            steps.append(step)
    return steps
