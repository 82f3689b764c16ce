"""Fuzzes what reads the words of servers and URLs: pages of links, FTP listings, Retry-After, redaction. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.stores [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import sys
from urllib.parse import unquote

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.storage", "html", "_markupbase"]):
    from gpudecode.storage.ftp_listings import parse_facts, parse_list_line
    from gpudecode.storage.links import is_page_of, linked_urls, readable
    from gpudecode.storage.retries import StatusError, asked_wait
    from gpudecode.storage.urls import redact, redact_message

FOLDER = "http://host/pub/"
SECRET = "\ue000SECRET"  # no input holds it, since its first character is taken out


def check_page(text: str) -> None:
    """No link leads out of the folder, or to the folder itself."""
    for url in linked_urls(text, FOLDER, "https://host/mirror/pub/"):
        assert url.startswith((FOLDER, "https://host/pub/")), url
        steps = url.partition("/pub/")[2].removesuffix("/").split("/")
        assert not {"", ".", ".."} & set(map(unquote, steps)), url
        readable(url)
    is_page_of(text, FOLDER)


def check_ftp_line(text: str) -> None:
    for parse in (parse_facts, parse_list_line):
        try:
            entry = parse(text)
        except ValueError as error:
            if "unknown form" not in str(error):
                raise
        else:
            assert entry is None or entry["name"] not in ("", ".", "..")


def check_retry_after(text: str) -> None:
    retry_after, _, date = text.partition("\n")
    seconds = asked_wait(StatusError(429, "", {"retry-after": retry_after, "date": date}))
    assert seconds is None or seconds >= 0


def check_redaction(text: str) -> None:
    """A signature and a password stay hidden, whatever stands around them."""
    path, _, rest = text.partition("\0")
    before, _, after = rest.partition("\0")
    for url in (
        f"https://ann:{SECRET}@h/{path}?{before}&sig={SECRET}{after}",
        f"ftp://ann:x{SECRET}/{SECRET}@h/{path}",
        f"https://h/{path}?a={before}&b={SECRET}",
    ):
        assert SECRET not in redact(url), url
        assert SECRET not in redact_message(f"403, url='{url}'"), url


CHECKS = [check_page, check_ftp_line, check_retry_after, check_redaction]
SEEDS = [
    (
        check_page,
        '<a href="./a:b">a</a><A HREF=/pub/%41/><a href="https://host/pub/r&amp;d"> http://host/pub/x <![ <!--',
    ),
    (check_page, '<a href="../pub/a/.."><a href="//host/mirror/pub/%8bC">'),
    (check_ftp_line, "lrw-r--r--    2 65534    0   4096 Dec 21 09:47 a -> b"),
    (check_ftp_line, "07-14-26  09:47AM       <DIR>          a b"),
    (check_ftp_line, "type=file;size=5;modify=20260714094700; a"),
    (check_retry_after, "Tue, 14 Jul 2026 00:01:00 GMT\nTue, 14 Jul 2026 00:00:00 +0900"),
    (check_retry_after, "1.5"),
    (check_redaction, "it's\0name=a b&x=://u:p@\0'"),
]


def check(data: bytes) -> None:
    """The first byte chooses the check."""
    if data:
        CHECKS[data[0] % len(CHECKS)](data[1:].decode(errors="replace").replace(SECRET[0], ""))


def main(seconds: str = "600", folder: str = "build/fuzz-stores") -> None:
    seeds = [bytes([CHECKS.index(function)]) + text.encode() for function, text in SEEDS]
    fuzz(check, seeds, seconds, folder, max_length=2048)


if __name__ == "__main__":
    main(*sys.argv[1:])
