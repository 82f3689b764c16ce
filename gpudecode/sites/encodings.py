"""Decodes the bytes of a text file, whose encoding is not stated."""

import codecs
import re

from gpudecode.errors import UsageError

# The degree sign of Western code pages. In Shift-JIS the byte is a kana, which does not stand alone after a digit.
_WESTERN_DEGREE_SIGN = re.compile(rb"(?<=[\d (])\xb0")


def decode_text(data: bytes, source: str) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Shift-JIS. `source` names the file in an error."""
    place = ""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
            place = place or f", line {line}"
            continue
        if encoding != "cp932" or looks_japanese(text):
            return text.replace("\ufeff", "").rstrip("\x1a\0")
    raise UsageError(f"{source}{place}: the text is not UTF-8, UTF-16 or Shift-JIS; save it as UTF-8")


def _likely_encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    zero_bytes = data.rstrip(b"\0").count(0)
    if 8 * zero_bytes > len(data):  # digits and commas have a zero byte in UTF-16
        zeros_come_second = data[1::2].count(0) > data[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    if _WESTERN_DEGREE_SIGN.sub(b"", data).isascii():
        return ["latin-1"]
    return ["utf-8-sig", "cp932"]


def looks_japanese(text: str) -> bool:
    """Whether text that decodes as Shift-JIS really is Japanese.

    Other code pages often decode without an error too. The text counts as Japanese if it has Japanese headers,
    or if it shows no traces of another code page.
    """
    if "緯度" in text or "北緯" in text:
        return True
    kanji = "[\u4e00-\u9fff]"
    half_width_kana = "[\uff61-\uff9f]"
    wide = "[^\x00-\x7f]"
    traces = (
        "[\x80-\x9f\ue000-\uf8ff]",  # codes that no Japanese text uses
        f"{kanji}{half_width_kana}|{half_width_kana}{kanji}",  # EUC and GBK
        f"[A-Za-z]{wide}(?!{wide})|(?<!{wide}){wide}[a-z]",  # one accented letter in a Western word
    )
    return not re.search("|".join(traces), text)
