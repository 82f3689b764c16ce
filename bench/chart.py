"""The README's chart, from the figures of one run."""

from pathlib import Path

from matplotlib.figure import Figure

from bench.timing import times

_OURS, _THEIRS = "#0b62a4", "#a9b4bd"


def draw(rates: dict[str, float], ratios: dict[str, float], machine: str, path: Path) -> None:
    figure = Figure((10, 2.9), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2)
    names = sorted(rates.keys() - {"numpy", "fill"}, key=rates.__getitem__)
    bars = left.barh(
        names, [rates[name] for name in names], color=[_OURS if name == "gpudecode" else _THEIRS for name in names]
    )
    left.bar_label(bars, fmt="{:,.0f}", padding=3)
    left.set_title("Decoding LEPS on one thread, million points a second", loc="left", fontsize=10)
    bars = right.barh(list(ratios)[::-1], list(ratios.values())[::-1], color=_OURS)
    right.bar_label(bars, fmt=times, padding=3)
    right.set_title("gpudecode run, times as fast as a script on ecCodes", loc="left", fontsize=10)
    for plot in (left, right):
        plot.margins(x=0.12)
        plot.set_xticks([])
        plot.spines[["top", "right", "bottom"]].set_visible(False)
    figure.supxlabel(f"CPU back end; {machine}; full-size samples with made-up weather", fontsize=8, color="0.35")
    figure.savefig(path)
