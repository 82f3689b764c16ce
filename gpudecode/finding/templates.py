"""Paths with `{init_time:…}`, `{lead_hours}` and `{member}` in them. Any other braces are part of the path.

A template is matched by a regular expression, and never given to `str.format`, which would evaluate attributes.
"""

import glob
import os
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.storage.urls import local_path, redact

USERS_FIELDS = ("init_time", "lead_hours", "member")
PUBLIC = "public:"

_FIELD = re.compile(r"\{(init_time|lead_hours|member|part|level|variable)(?:([:.!\[])([^{}]*))?\}")
_DIRECTIVE = re.compile(r"%(.?)")
_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}
_NUMBER_FORMAT = re.compile(r"\+?(0[1-9])?d?")
_DEFAULT_TIME_FORMAT = "%Y%m%d%H"
_WILDCARDS = {r"\*\*/": "(?:.*/)?", r"\*": "[^/]*", r"\?": ".", r"\[!": "[^", r"\[": "[", r"\]": "]", r"\-": "-"}


def is_template(source: str) -> bool:
    """Whether a source is a public archive or has fields, and is not just a local file with such a name."""
    if not (source.startswith(PUBLIC) or any(field[1] in USERS_FIELDS for field in _FIELD.finditer(source))):
        return False
    path = local_path(source)
    return path is None or not (os.path.lexists(path) or glob.glob(path))


class Template:
    """A path, of whose fields only those with these names count. Raises UsageError."""

    def __init__(self, text: str, names: tuple[str, ...] = USERS_FIELDS) -> None:
        self.text = text
        self._fields = [field for field in _FIELD.finditer(text) if field[1] in names]
        self.names = {field[1] for field in self._fields}
        for field in self._fields:
            name, mark, form = field.groups("")
            if mark not in ("", ":") or not _is_valid(name, form):
                directives = " ".join(f"%{letter}" for letter in _DIGITS)
                example = (
                    f"{{init_time:%Y%m%d%H}}, with any of {directives}" if name == "init_time" else f"{{{name}:03}}"
                )
                raise UsageError(f"{redact(text)}: {field[0]} is no field of a template; write it as in {example}")

    @property
    def resolution(self) -> timedelta:
        """The least difference between two initial times that the path can show."""
        letters = set(_DIRECTIVE.findall("".join(self._time_formats())))
        return timedelta(minutes=1) if "M" in letters else timedelta(hours=1 if "H" in letters else 24)

    def filled(self, values: Mapping[str, Any]) -> str:
        return self._with([format(values[field[1]], _format_of(field)) for field in self._fields])

    def filled_but_for_time(self, values: Mapping[str, Any]) -> str:
        filled = [
            field[0] if field[1] == "init_time" else format(values[field[1]], _format_of(field))
            for field in self._fields
        ]
        return self._with(filled)

    def as_glob(self) -> str:
        """The pattern that matches the path for any values."""

        def digits(directive: re.Match[str]) -> str:
            return "[0-9]" * _DIGITS[directive[1]]

        return self._with(
            [_DIRECTIVE.sub(digits, _format_of(field)) if field[1] == "init_time" else "*" for field in self._fields]
        )

    def init_time_in(self, path: str) -> datetime | None:
        """The initial time that the path of a file shows, if the template could have led to it."""
        letters = _DIRECTIVE.findall("".join(self._time_formats()))
        expression = ""
        for field, following in zip_longest(self._fields, self._fields[1:]):
            if field[1] == "init_time":
                expression += _DIRECTIVE.sub(
                    lambda each: f"([0-9]{{{_DIGITS[each[1]]}}})", re.escape(_format_of(field))
                )
            else:
                expression += "[-+]?[0-9]+"
            between = self.text[field.end() : following.start() if following else None]
            literal = re.escape(re.sub(r"\*+(?=\*\*/)|\*+(?=\*(?![*/]))", "", between))  # so that no match takes long
            for wildcard, meaning in _WILDCARDS.items():
                literal = literal.replace(wildcard, meaning)
            expression += literal
        try:
            found = re.search(f".*(?<![0-9]){expression}", path) or re.search(f".*{expression}", path)
            parts = dict(zip(letters, found.groups(), strict=True)) if found else {}
            return (
                datetime.strptime(" ".join(parts.values()), " ".join(f"%{each}" for each in parts)) if parts else None
            )
        except (re.error, ValueError):
            return None

    def _time_formats(self) -> list[str]:
        return [_format_of(field) for field in self._fields if field[1] == "init_time"]

    def _with(self, replacements: list[str]) -> str:
        pieces = []
        position = 0
        for field, replacement in zip(self._fields, replacements, strict=True):
            pieces += [self.text[position : field.start()], replacement]
            position = field.end()
        return "".join(pieces) + self.text[position:]


def _format_of(field: re.Match[str]) -> str:
    return field[3] or (_DEFAULT_TIME_FORMAT if field[1] == "init_time" else "")


def _is_valid(name: str, form: str) -> bool:
    if name == "init_time":
        letters = _DIRECTIVE.findall(form or _DEFAULT_TIME_FORMAT)
        return bool(letters) and form.isprintable() and all(letter in _DIGITS for letter in letters)
    return not form if name in ("part", "variable") else bool(_NUMBER_FORMAT.fullmatch(form))
