"""Draws the simulations of `figures`. matplotlib is optional, and loads only here."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from perfsift.core.errors import InputError, MachineError
from perfsift.sim.figures import Panel, figures
from perfsift.sim.folders import new_folder


def write_figures(folder: Path, seed: int) -> list[Path]:
    if seed < 0:
        raise InputError(f"the seed {seed} is negative", "Give a whole number from 0 up.")
    if not find_spec("matplotlib"):
        raise MachineError("plots need matplotlib, which is not installed", "Run `pip install matplotlib`.")
    paths = {folder / f"figure-{number}.png": panels for number, panels in enumerate(figures(seed), 1)}
    with new_folder(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path, panels in paths.items():
            _draw(panels, path)
    return list(paths)


def _draw(panels: Sequence[Panel], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure((11, 2.7), dpi=90, layout="constrained")
    for letter, panel, axes in zip("abc", panels, figure.subplots(1, len(panels)), strict=True):
        axes.plot(panel.values, color="#7aa6d6", linewidth=0.5, label="measured")
        axes.plot(panel.expected, color="#b3261e", linewidth=1.5, label="true mean")
        axes.set(xlabel="Time", ylabel=panel.measure, xticks=[], xmargin=0)
        axes.set_title(f"({letter}) {panel.title}", fontsize=10)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path)
