"""Reads the headers for a Loader's channels, and words the messages of `run` for a Loader's user."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from gpudecode.errors import UsageError, log_notice
from gpudecode.grib.kinship import partner_of
from gpudecode.loader.channels import Channel, options_for_channels
from gpudecode.loader.homes import Home, groups_of
from gpudecode.model.layout import from_seconds
from gpudecode.phrases import brief_list
from gpudecode.products.derived import formulas_named
from gpudecode.products.formulas import usual_inputs_in_words
from gpudecode.request.conversion import Conversion, parse_selection
from gpudecode.storage.options import options_for
from gpudecode.view.cells import QuietObserver, View

_UNMATCHED = re.compile(r"no field matches the channels (\S+)\. ")


class ChannelScan:
    """The view of some sources that has these channels. `options` are the `SourceOptions`."""

    def __init__(self, sources: list[str], channels: Sequence[Channel], options: Mapping[str, Any]) -> None:
        selection = parse_selection(options)
        for channel in channels:
            if not selection.wants_name(channel.name):
                raise UsageError(
                    f"variable= leaves out the channel {channel.text}; the channels alone choose the variables"
                )
        # The samples take care of `valid_time`, since a view would join runs for it.
        conversion = Conversion.parse({**options, **options_for_channels(channels, options), "valid_time": None})
        storage = options_for("source", options.get("storage_options") or {})
        observer = QuietObserver()
        self.report = observer.report
        self._channels = channels
        try:
            self.view = View(
                sources, conversion, storage, observer, names_as_inspect=True, finds_gaps=False, joins_runs=False
            )
        except UsageError as error:
            lines = _without_flags(error.args)
            raise UsageError(*(self._of_lacking_inputs(lines[0]) or lines), *self.report.notices) from None

    @contextmanager
    def naming_lacking_inputs(self) -> Iterator[None]:
        """Add to an error the notices that say what the formulas of the channels lack."""
        try:
            yield
        except UsageError as error:
            about = (each for each in self.report.notices if each.startswith("--derive ") or "which lack" in each)
            causes = _without_flags([notice.removeprefix("--derive ") for notice in about])
            is_about_formula = "cannot be computed" in error.args[0]
            raise UsageError(*error.args, *causes * is_about_formula) from None

    def tell_of_winds(self, homes: Sequence[Home]) -> None:
        """Log the channels that are components of a vector along the axes of a projected grid."""
        along_grid = [
            channel.text
            for channel, home in zip(self._channels, homes, strict=True)
            if partner_of(home.series.key)
            and not (home.series.derived or home.series.is_turned)
            and self.view.conversion.extraction_of(home.group).geometry.winds_follow_grid
        ]
        if along_grid:
            log_notice(f"{brief_list(along_grid)}: these follow the grid's axes, not east and north")

    def tell_of_idle_terms(self, homes: Sequence[Home]) -> None:
        """Log the values and ranges of the selection that give no sample, such as a mistyped run."""
        groups = groups_of(homes)
        labels: dict[str, set[Any]] = {
            "init_time": {from_seconds(run) for group in groups for run in group.init_time},
            "lead_time": {timedelta(seconds=step) for group in groups for step in group.lead_time},
            "member": {member for group in groups for member in group.member},
            "level": {level for group in groups for level in group.level},
        }
        for axis, found in labels.items():
            terms = self.view.conversion.selection.terms_without(axis, found)
            if found and terms:
                log_notice(f"{axis}: the channels have no field for {brief_list(terms)}")

    def _of_lacking_inputs(self, message: str) -> list[str]:
        """In place of a list of all variables: what the sources lack for a channel such as `z@1000`."""
        unmatched = _UNMATCHED.match(message)
        lines = []
        for name in unmatched[1].split(",") if unmatched else ():
            text = next((channel.text for channel in self._channels if channel.name == name), name)
            if not (formulas := formulas_named(name)):
                return []
            inputs = usual_inputs_in_words(formulas[0])
            lines.append(f"no field matches {text}, and the sources lack what it is computed from: {inputs}")
        return lines


def _without_flags(lines: Sequence[str]) -> list[str]:
    """A message of `run`, reworded for a Loader, whose channels name their windows without --accumulate."""
    return [re.sub("(?<!inspect )--variable", "the channels", line) for line in lines if "--accumulate" not in line]
