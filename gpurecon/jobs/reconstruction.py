"""From a scanner's files to images."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpurecon.backends import get_backend
from gpurecon.dictionary import Dictionary
from gpurecon.errors import InputError
from gpurecon.geometry import ConeBeam, Grid, fitted_grid
from gpurecon.jobs.alignment import aligned, turned_upright, with_tilt
from gpurecon.jobs.files import Name, as_paths, check_outputs, write_outputs
from gpurecon.jobs.report import Say, describe_findings, describe_source, silently
from gpurecon.methods import TDL, Method
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.source import Source
from gpurecon.reconstruct import checked_method
from gpurecon.reconstruct import reconstruct as reconstruct_scan
from gpurecon.result import Result
from gpurecon.scan import Scan
from gpurecon.storage.writing import check_distinct
from gpurecon.storage.zarr import Volume, check_volume_output
from gpurecon.volume.reconstruction import check_streamable, gathered, stream


def _with_dictionary(method: Method, path: Name | None) -> Method:
    if path is None:
        return method
    if not isinstance(method, TDL):
        raise InputError(f"{method.name} has no setting 'dictionary'")
    return replace(method, dictionary=Dictionary.load(path))


def _keeping_direction(source: Source, path: Path) -> Source:
    """A volume that was begun with the angles as stated goes on with them."""
    begun = Volume(path).plan.get("geometry", {}).get("angles_deg") if path.exists() else None
    same = begun == source.preprocessing.geometry.angles_deg.tolist()
    return replace(source, untold=source.untold - {"direction"}) if same else source


def described_source(
    files: Name | Sequence[Name], outputs: list[Path], scan_settings: dict[str, Any], say: Say
) -> Source:
    source = open_as_stated(as_paths(files), scan_settings)
    check_distinct(outputs, source.files)
    describe_source(source, say)
    return source


def whole_scan(source: Source, method: Method, grid: Grid | None, backend: str, say: Say) -> Scan:
    """Read and aligned. A cone's volume that cannot fit is refused before its files are read."""
    if isinstance(cone := source.preprocessing.geometry, ConeBeam):
        grid, shape = fitted_grid(grid, cone), (cone.rows, source.shape[1], cone.views, cone.detectors)
        get_backend(backend).require_memory(method.bytes_needed((grid.slices or 1, *grid.shape), shape))
    scan = turned_upright(source, aligned(source, source.scan(), say)[1], say)
    say(f"repairs: {scan.repairs}")
    return scan


def reconstruct(
    files: Name | Sequence[Name],
    outputs: Name | Sequence[Name],
    method: Method | None = None,
    *,
    grid: Grid | None = None,
    dictionary: Name | None = None,
    checkpoint: Name | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    say: Say = silently,
    **scan_settings: Any,
) -> Result | Volume:
    """Read a scan, find what is not stated of its offset, direction and roll, reconstruct and write it.

    files, scan_settings: as for `gr.load`.
    outputs: .h5, .tif or .png files; or a .zarr folder, which is streamed and resumes.
    dictionary: a file, for the method's setting of that name.
    The others are those of `gr.reconstruct` and `gr.reconstruct_volume`.

    Returns the `Result`, or the volume if that is an output.
    """
    outputs, also_read = as_paths(outputs), [*as_paths(dictionary), *as_paths(checkpoint)]
    volume = check_outputs(outputs, [*as_paths(files), *also_read], overwrite)
    streamed = volume is not None or workers is not None or scheduler is not None
    if streamed and checkpoint:
        raise InputError("a run on workers or to .zarr resumes by itself; leave out --checkpoint")
    if streamed and not outputs:
        raise InputError("a run on workers needs an output, beside which its slices gather")
    method = _with_dictionary(checked_method(method), dictionary)
    if scan_settings.get("rings") is False and isinstance(method, TDL):
        method = replace(method, fit_gains=False)
    running: dict[str, Any] = {"grid": grid, "backend": backend, "threads": threads}
    source = described_source(files, outputs, scan_settings, say)
    if not streamed:
        scan, began = whole_scan(source, method, grid, backend, say), time.perf_counter()
        result = reconstruct_scan(scan, method, checkpoint=checkpoint, **running)
        say(f"{method.name}: {result.image.shape} on {result.backend} in {time.perf_counter() - began:.1f} s")
        describe_findings(result.notes[len(scan.notes) :], say)
        write_outputs(result, outputs, overwrite, say)
        return result

    check_streamable(source.preprocessing.geometry, method)
    path = volume or check_volume_output(outputs[0].with_suffix(".partial.zarr"))
    check_distinct([path], also_read)
    opened, sample = source, source.sample()
    source, scan = aligned(source if overwrite else _keeping_direction(source, path), sample.scan, say)
    sample = sample._replace(scan=scan)
    if (source := with_tilt(opened, source, sample, say)).preprocessing.tilt:
        sample = source.sample()
    say(f"repairs in {scan.slices} sampled slice(s): {scan.repairs}")
    began = time.perf_counter()
    made = stream(
        source, path, method, workers=workers, scheduler=scheduler, overwrite=overwrite,
        sample=sample, **running,
    )  # fmt: skip
    say(f"{method.name}: {len(made)} slice(s) in {time.perf_counter() - began:.1f} s")
    if volume:
        write_outputs(made.typical_image(), outputs, overwrite, say)
        return made
    result = gathered(made, source)
    write_outputs(result, outputs, overwrite, say)
    made.remove()
    return result
