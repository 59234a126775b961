"""A scanner's model, and how its calibration fits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpurecon.errors import check_type
from gpurecon.materials import Calibration, ScannerModel
from gpurecon.plot.lettering import verbatim

_MOST_NAMED = 10


def _draw_spectra(axes: Axes, model: ScannerModel) -> None:
    widths = np.gradient(model.energies_kev) if len(model.energies_kev) > 1 else 1
    for channel, shares in enumerate(model.shares):
        axes.plot(model.energies_kev, shares / widths, label=f"channel {channel}")
    axes.set(xlabel="energy, keV", ylabel="share of the channel's counts for each keV", title="Spectra")
    if model.channels <= _MOST_NAMED:
        axes.legend(fontsize=8)


def _draw_fit(axes: Axes, calibration: Calibration) -> None:
    first = 1 if calibration.vials else 0  # the solvent is on another scale
    for measured, misfits in zip(calibration.measured[first:], calibration.misfits[first:], strict=True):
        axes.plot(measured, misfits, ".")
    if calibration.vials:
        agents = calibration.materials[first:]
        for text, name in zip(axes.legend(axes.lines, ["."] * len(agents)).get_texts(), agents, strict=True):
            verbatim(text, name)
        axes.set(xlabel="in the vial, mg/mL", ylabel="read − true, mg/mL", title="Vials")
    else:
        axes.set(xlabel="measured line integral", ylabel="modelled − measured", title="Slabs")
    axes.axhline(0, color="grey", linewidth=0.6)


def model(model: ScannerModel) -> Figure:
    """Each channel's spectrum; and, where the model has them, its calibration's misfits and its cells."""
    check_type("model", model, ScannerModel, "a gr.ScannerModel")
    calibration = model.calibration
    has_misfits = bool(calibration and calibration.misfits)
    has_cell_errors = bool(calibration and calibration.cell_errors)
    count = 1 + has_misfits + bool(model.cells) + has_cell_errors
    figure = Figure(figsize=(4.2 * count, 3.6), layout="constrained")
    panels = iter(figure.subplots(1, count, squeeze=False)[0])
    _draw_spectra(next(panels), model)
    if calibration and has_misfits:
        _draw_fit(next(panels), calibration)
    if model.cells:
        axes = next(panels)
        axes.plot(model.cell_shares(model.rows // 2) @ model.energies_kev)
        axes.set(xlabel="detector cell", ylabel="mean energy, keV", title="Cells")
    if calibration and has_cell_errors:
        axes = next(panels)
        axes.plot(calibration.cell_errors)
        axes.set(xlabel="detector cell", ylabel="RMS error of the line integrals", title="Slabs in each cell")
        axes.set_ylim(bottom=0)
    return figure
