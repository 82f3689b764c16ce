"""The README's chart, from the figures of one run."""

from pathlib import Path

from matplotlib.figure import Figure

from bench.timing import times

_REAL, _SAMPLE = "#0b62a4", "#8fb8d8"


def draw(decoding: dict[str, float], jobs: dict[str, float], machine: str, path: Path) -> None:
    """Each figure is our speed over that of the fastest peer."""
    figure = Figure((11, 3.6), dpi=110, layout="constrained")
    titles = ("Whole jobs, against wgrib2", "Decoding on one thread, against the fastest peer")
    for plot, ratios, title in zip(figure.subplots(1, 2), (jobs, decoding), titles, strict=True):
        labels = sorted(ratios, key=lambda label: "real" not in label)[::-1]
        colours = [_REAL if "real" in label else _SAMPLE for label in labels]
        bars = plot.barh(labels, [ratios[label] for label in labels], color=colours)
        plot.bar_label(bars, fmt=times, padding=3)
        plot.axvline(1, color="0.2", linewidth=0.8, linestyle=":")
        plot.set_title(title, loc="right", fontsize=10)
        plot.margins(x=0.15)
        plot.set_xticks([])
        plot.tick_params(labelsize=9)
        plot.spines[["top", "right", "bottom"]].set_visible(False)
    note = "Times as fast; the dotted line is the peer. Dark: real files. Light: full-size samples with made-up weather"
    figure.supxlabel(f"{note}. {machine}", fontsize=8, color="0.35")
    figure.savefig(path)
