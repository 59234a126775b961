"""From what is known of a scanner, and from slabs or vials, to a model or a basis in a file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon import io
from gpurecon.errors import InputError
from gpurecon.jobs.files import Name, as_paths, check_attenuation, files_of, whole_image, write_outputs
from gpurecon.jobs.report import Say, silently
from gpurecon.materials import Basis, DetectorResponse, ScannerModel, Spectrum
from gpurecon.readers.calibration_tables import read_matrix, read_slabs, read_vials
from gpurecon.readers.description import Description
from gpurecon.storage.writing import check_distinct


def _checked_output(output: Name, inputs: Sequence[Name | None], overwrite: bool) -> list[Path]:
    check_distinct([Path(output)], [file for each in inputs for file in files_of(each)])
    return [io.check_output(output, overwrite, (".h5", ".hdf5"))]


def _response(path: Name | None, blur_kev: float | None, tail: float | None) -> Any:
    if blur_kev is None and tail is None:
        return None if path is None else read_matrix(Path(path), "response")
    if path is not None:
        raise InputError("give either --response, or --blur and --tail")
    return DetectorResponse.blurred(blur_kev or 0, tail or 0)


def model(
    output: Name,
    *,
    kvp: float | Sequence[float],
    filters_mm: Mapping[str, float] | None = None,
    bins: Any = None,
    response: Name | None = None,
    blur_kev: float | None = None,
    tail: float | None = None,
    slabs: Name | None = None,
    overwrite: bool = False,
    say: Say = silently,
) -> ScannerModel:
    """Describe a scanner, calibrate it if there are `slabs`, and write the model to an .h5 file.

    kvp, filters_mm: the tube. Without `bins`, one voltage for each channel, and an integrating detector.
    bins: their edges in keV. They are ideal, unless there is a file with a `response` matrix, or `blur_kev`
        and `tail` as for `DetectorResponse.blurred`.
    slabs: a table with a row for each stack: each material's mm, then each channel's line integral.

    Returns the model.
    """
    outputs = _checked_output(output, [response, slabs], overwrite)
    tubes = [Spectrum.tube(each, filters_mm) for each in np.ravel(kvp).tolist()]
    edges = Description.of({"bins": bins}).bins
    detector = _response(response, blur_kev, tail)
    if edges is not None and len(tubes) == 1:
        made = ScannerModel.from_bins(tubes[0], edges, detector)
    elif edges is None and detector is None and len(tubes) > 1:
        made = ScannerModel.from_tubes(tubes)
    else:
        raise InputError("give one --kvp with --bins and any response, or one --kvp for each channel alone")
    if slabs is not None:
        made = made.calibrated(*read_slabs(Path(slabs), made.channels))
        say(f"calibration: {made.calibration}")
    say(repr(made))
    write_outputs(made, outputs, overwrite, say)
    return made


def basis(
    image: Name,
    output: Name,
    *,
    vials: Name,
    labels: Name | None = None,
    solvent: str = "water",
    dataset: str | None = None,
    overwrite: bool = False,
    say: Say = silently,
) -> Basis:
    """Fit a basis to a reconstruction of vials, and write it to an .h5 file for `decompose`.

    vials: a table with a row for each: its x, y and radius in pixels, or its label in the image file
        `labels`; and each agent's mg/mL.

    Returns the basis.
    """
    outputs = _checked_output(output, [image, vials, labels], overwrite)
    contents, circles = read_vials(Path(vials))
    opened = whole_image(Path(image), dataset)
    check_attenuation(image, opened)
    if bool(circles) == (labels is not None):
        raise InputError(f"place the vials either by x, y and radius in {vials}, or with --labels")
    regions = circles or whole_image(as_paths(labels)[0]).values
    found = Basis.from_vials(opened.values, regions, contents, solvent)
    say(f"{', '.join(found.names)}, from {len(contents)} vials")
    write_outputs(found, outputs, overwrite, say)
    return found
