"""From what is known of a scanner, and from slabs or vials, to a model or a basis in a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon import io
from gpurecon.errors import InputError
from gpurecon.geometry import Grid
from gpurecon.jobs.alignment import aligned_whole
from gpurecon.jobs.files import (
    Name,
    as_paths,
    check_attenuation,
    files_of,
    label_values,
    whole_image,
    write_outputs,
)
from gpurecon.jobs.reconstruction import described_source
from gpurecon.jobs.report import Say, describe_model, silently
from gpurecon.materials import Basis, DeadTime, DetectorResponse, ScannerModel, Spectrum, calibrated_on_vials
from gpurecon.metrics.regions import Circle
from gpurecon.readers.calibration_tables import (
    read_air_scans,
    read_response,
    read_slab_files,
    read_slabs,
    read_vials,
)
from gpurecon.readers.description import Description
from gpurecon.readers.slab_scans import SlabScans
from gpurecon.storage.writing import check_distinct

Filters = Mapping[str, float] | None


def _checked_output(output: Name, inputs: Sequence[Name | np.ndarray | None], overwrite: bool) -> list[Path]:
    check_distinct([Path(output)], [file for each in inputs for file in files_of(each)])
    return [io.check_output(output, overwrite, (".h5", ".hdf5"))]


def _response(path: Name | None, blur_kev: float | None, tail: float | None) -> Any:
    if blur_kev is None and tail is None:
        return None if path is None else read_response(Path(path))
    if path is not None:
        raise InputError("give either --response, or --blur and --tail")
    return DetectorResponse.blurred(blur_kev or 0, tail or 0)


def _nominal(tubes: list[Spectrum], bins: Any, detector: Any) -> ScannerModel:
    edges = Description.of({"bins": bins}).bins
    if edges is not None and len(tubes) == 1:
        return ScannerModel.from_bins(tubes[0], edges, detector)
    if edges is None and detector is None and len(tubes) > 1:
        return ScannerModel.from_tubes(tubes)
    raise InputError("give one --kvp with --bins and any response, or one --kvp for each channel alone")


def _filters_for_each(filters_mm: Filters | Sequence[Filters], voltages: int) -> Sequence[Filters]:
    if filters_mm is None or isinstance(filters_mm, Mapping):
        return [filters_mm] * voltages
    if len(filters_mm) != voltages:
        raise InputError(f"filters_mm lists {len(filters_mm)} sets of filters for {voltages} voltages")
    return filters_mm


def _dead_time(
    nanoseconds: float | None, view_ms: float | None, air_scans: Name | None, channels: int
) -> DeadTime | None:
    if nanoseconds is None and view_ms is None:
        return (
            None if air_scans is None else DeadTime.from_air_scans(*read_air_scans(Path(air_scans), channels))
        )
    if nanoseconds is None or view_ms is None or air_scans is not None:
        raise InputError("give a dead time either by --dead-time and --view-time, or by --air-scans")
    return DeadTime.of(nanoseconds, view_ms)


def _on_slabs(
    model: ScannerModel, table: Path, outputs: list[Path], scan_settings: dict[str, Any]
) -> ScannerModel:
    listed = read_slab_files(table)
    if listed is None:
        flat = Description.of({"flat": scan_settings.get("flat")}).flat
        counts = flat.ravel() if isinstance(flat, np.ndarray) else None
        return model.calibrated(*read_slabs(table, model.channels), counts)
    thicknesses, files = listed
    scans = SlabScans(files, scan_settings)
    check_distinct(outputs, scans.files)
    slab_mm = {name: np.outer(mm, scans.slant) for name, mm in thicknesses.items()}
    return model.calibrated(slab_mm, *scans.lines_and_flat())


def _regions_of_vials(vials: Name, circles: Mapping[str, Circle], labels: Name | np.ndarray | None) -> Any:
    if bool(circles) == (labels is not None):
        raise InputError(f"place the vials either by x, y and radius in {vials}, or with --labels")
    return circles or label_values(labels)


def model(
    output: Name,
    *,
    kvp: float | Sequence[float],
    filters_mm: Filters | Sequence[Filters] = None,
    bins: Any = None,
    response: Name | None = None,
    blur_kev: float | None = None,
    tail: float | None = None,
    slabs: Name | None = None,
    anode_angle_deg: float | None = None,
    target: str = "W",
    transmission_um: float | None = None,
    dead_time_ns: float | None = None,
    view_ms: float | None = None,
    air_scans: Name | None = None,
    vials: Name | None = None,
    vial_scan: Name | Sequence[Name] | None = None,
    labels: Name | None = None,
    solvent: str = "water",
    grid: Grid | None = None,
    overwrite: bool = False,
    say: Say = silently,
    **scan_settings: Any,
) -> ScannerModel:
    """Describe a scanner, calibrate it if there are `slabs` or `vials`, and write the model to an .h5 file.

    kvp: without `bins`, one voltage for each channel, and an integrating detector.
    filters_mm, anode_angle_deg, target, transmission_um: as for `Spectrum.tube`; or a list of filters, one
        for each voltage.
    bins: their edges in keV. They are ideal, unless there is a file with a `response` matrix, or `blur_kev`
        and `tail` as for `DetectorResponse.blurred`.
    dead_time_ns, view_ms: as for `DeadTime.of`. Or air_scans: a table of tube currents, then counts in a
        view.
    slabs: a table with a row for each stack: each material's mm, then each channel's line integral; or then
        the column `file`, which names the stack's scan and gives a model for each cell.
    vials, labels, solvent: as for `basis`, with places on the `grid` of the files `vial_scan`.
    scan_settings: as for `gr.load`, for the scans of slabs or vials.

    Returns the model.
    """
    outputs = _checked_output(output, [response, slabs, air_scans, vials, labels], overwrite)
    if (vials is None) == bool(as_paths(vial_scan)) or (vials and slabs):
        raise InputError("calibrate either with --slabs, or with both --vials and --vial-scan")
    voltages = np.ravel(kvp).tolist()
    tubes = [
        Spectrum.tube(
            voltage, filters, anode_angle_deg=anode_angle_deg, target=target, transmission_um=transmission_um
        )
        for voltage, filters in zip(voltages, _filters_for_each(filters_mm, len(voltages)), strict=True)
    ]
    made = _nominal(tubes, bins, _response(response, blur_kev, tail))
    if dead_time := _dead_time(dead_time_ns, view_ms, air_scans, made.channels):
        made = made.with_dead_time(dead_time)
    if slabs is not None:
        made = _on_slabs(made, Path(slabs), outputs, scan_settings)
    if vials is not None:
        contents, circles = read_vials(Path(vials))
        regions = _regions_of_vials(vials, circles, labels)
        source = described_source(as_paths(vial_scan), outputs, scan_settings, overwrite, say)
        scan = aligned_whole(source, say)
        made = calibrated_on_vials(made, scan, regions, contents, solvent=solvent, grid=grid)
    describe_model(made, say)
    write_outputs(made, outputs, overwrite, say)
    return made


def basis(
    image: Name,
    output: Name,
    *,
    vials: Name | Mapping[str, Mapping[str, float]],
    labels: Name | np.ndarray | None = None,
    circles: Mapping[str, Any] | None = None,
    solvent: str = "water",
    dataset: str | None = None,
    overwrite: bool = False,
    say: Say = silently,
) -> Basis:
    """Fit a basis to a reconstruction of vials, and write it to an .h5 file for `decompose`.

    vials: a table with a row for each: its x, y and radius in pixels, or its label in the image file
        `labels`; and each agent's mg/mL. Or {name or label: {agent: mg/mL}}, with `labels` or `circles`.
    circles: {name: `gr.Circle` or mask}.

    Returns the basis.
    """
    table = None if isinstance(vials, Mapping) else vials
    outputs = _checked_output(output, [image, table, labels], overwrite)
    contents, placed = (vials, {}) if isinstance(vials, Mapping) else read_vials(Path(vials))
    opened = whole_image(Path(image), dataset)
    check_attenuation(image, opened)
    regions = _regions_of_vials(table or "a table", circles or placed, labels)
    found = Basis.from_vials(opened.values, regions, contents, solvent)
    say(f"{', '.join(found.names)}, from {len(contents)} vials")
    write_outputs(found, outputs, overwrite, say)
    return found
