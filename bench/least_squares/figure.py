"""The solved share against time, a panel for each family."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .families import FAMILIES

_STYLES = {
    "ours": {"color": "C3", "marker": "*", "markersize": 14, "label": "ceopt_jax", "zorder": 3},
    "Optimistix": {"color": "C0", "marker": "o", "label": "Optimistix"},
    "SciPy": {"color": "C2", "marker": "s", "label": "SciPy, in a loop"},
    "NLSQ": {"color": "C7", "marker": "^", "label": "NLSQ, in a loop"},
}


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    figure, lines = Figure(figsize=(9, 3.4), layout="constrained"), {}
    axes = figure.subplots(1, len(FAMILIES), sharex=True, sharey=True)
    for ax, (name, family) in zip(axes, FAMILIES.items(), strict=True):
        for library, style in _STYLES.items():
            points = sorted(
                (
                    int(row["Fitter"].partition(" x")[2] or 0),
                    row["Repeated, CPU s"],
                    row["Solved, %"],
                )
                for row in rows
                if row["Family"] == name and row["Fitter"].startswith(library)
            )
            if points:
                (lines[library],) = ax.plot(*list(zip(*points, strict=True))[1:], **style)
            for starts, *place in points:
                label = str(starts or "")
                ax.annotate(label, place, (5, -10), textcoords="offset points", fontsize="small")
        ax.set(title=f"{name}, {len(family.box)} parameters", xscale="log", ylim=(0, 105))
        ax.set_xlabel("CPU seconds for 1,000 fits")
        ax.margins(x=0.1)
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("solved, %")
    figure.legend(
        handles=list(lines.values()),
        loc="outside lower center",
        ncols=len(lines),
        frameon=False,
        title="Times are after compiling. Numbers are random starts for each fit.",
    )
    figure.savefig(path, dpi=130)
