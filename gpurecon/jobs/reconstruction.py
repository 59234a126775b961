"""From a scanner's files to images."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpurecon.backends import get_backend
from gpurecon.beam_hardening import hardening_polynomials
from gpurecon.dictionary import Dictionary
from gpurecon.errors import BackendError, InputError, dispensable, warn_of
from gpurecon.geometry import Grid, fitted_grid
from gpurecon.jobs.alignment import (
    aligned,
    aligned_sample,
    aligned_whole,
    as_header_states,
    steady,
    turned_upright,
    with_tilt,
)
from gpurecon.jobs.files import (
    Name,
    Window,
    as_paths,
    check_attenuation,
    check_outputs,
    checked_window,
    files_of,
    is_volume,
    whole_image,
    write_outputs,
)
from gpurecon.jobs.forecast import say_forecast, say_stream_forecast
from gpurecon.jobs.preview import preview_of, sample_for_preview
from gpurecon.jobs.report import Say, describe_source, findings, silently
from gpurecon.jobs.running import check_running
from gpurecon.methods import Method
from gpurecon.preprocessing import hardening_note
from gpurecon.readers.alignment import settled
from gpurecon.readers.opening import open_as_stated
from gpurecon.readers.source import SAMPLE, SMALL_SAMPLE, Source
from gpurecon.reconstruct import check_slices, checked_method
from gpurecon.reconstruct import reconstruct as reconstruct_scan
from gpurecon.result import Result
from gpurecon.run.budget import Budget
from gpurecon.scan import Scan
from gpurecon.storage.image import Image
from gpurecon.storage.writing import check_distinct, check_writable
from gpurecon.storage.zarr import Volume, check_volume_output, was_begun_earlier
from gpurecon.threads import obeys_threads
from gpurecon.volume.choice import StreamJob
from gpurecon.volume.recipes import Channels
from gpurecon.volume.stream_scan import check_streamable, gathered, stream


def _with_dictionary(method: Method, path: Name | None) -> Method:
    if path is None:
        return method
    return method.with_settings(dictionary=Dictionary.load(path))


def _keeping_direction(source: Source, path: Path) -> Source:
    """A volume that was begun with the angles as stated goes on with them."""
    begun = Volume(path).plan.get("geometry", {}).get("angles_deg") if path.exists() else None
    same = begun == source.preprocessing.geometry.angles_deg.tolist()
    return replace(source, untold=source.untold - {"direction"}) if same else source


def _partial(output: Path) -> Path:
    return output.with_suffix(".partial.zarr")


def described_source(
    files: Name | Sequence[Name],
    outputs: list[Path],
    scan_settings: dict[str, Any],
    overwrite: bool,
    say: Say,
) -> Source:
    source = open_as_stated(as_paths(files), scan_settings)
    check_distinct(outputs, source.files)
    describe_source(source, say)
    volumes = (path if is_volume(path) else _partial(path) for path in outputs)
    if not overwrite and any(map(was_begun_earlier, volumes)):
        return source.as_earlier_releases_read_it()
    return as_header_states(source, say)


def whole_scan(
    source: Source,
    method: Method,
    grid: Grid | None,
    backend: str,
    threads: int | None,
    say: Say,
    runs: int = 1,
) -> Scan:
    """Read and aligned. A cone's volume that cannot fit is refused before its files are read."""
    geometry = source.preprocessing.geometry
    grid = fitted_grid(grid, geometry)
    shape = (geometry.rows_for(source.shape[0]), source.shape[1], geometry.views, geometry.detectors)
    if geometry.crosses_slices:
        Budget.of(get_backend(backend), method, grid, shape, held=math.prod(shape))
    scan = turned_upright(source, aligned_whole(source, say), say)
    say(f"repairs: {scan.repairs}")
    if say is not silently:
        with dispensable("the forecast of the time", InputError, BackendError):
            say_forecast(method, geometry, shape, grid, backend, threads, say, runs)
    return scan


def streamed(
    source: Source, path: Path, recipe: Channels, overwrite: bool, say: Say, **running: Any
) -> tuple[Volume, Source]:
    """The volume, and the source as it was aligned. `running` are the other arguments of `stream`."""
    check_streamable(source.preprocessing.geometry, recipe.method, running["slab"])
    opened = source
    values = SAMPLE if was_begun_earlier(path) else SMALL_SAMPLE  # another axis would refuse to resume it
    source, sample = aligned_sample(source if overwrite else _keeping_direction(source, path), values, say)
    scan = sample.scan
    is_cone = scan.geometry.crosses_slices
    if not is_cone:
        source = with_tilt(opened, source, sample, say)
        if source.preprocessing.tilt:
            sample = source.sample()
    say(f"repairs in {scan.slices} sampled {'row' if is_cone else 'slice'}(s): {scan.repairs}")
    began = time.perf_counter()
    samples = [None if is_cone else sample]  # in a list, so that it can be given away and freed
    del sample, scan
    on_cluster = running["workers"] is not None or running["scheduler"] is not None

    def announce(job: StreamJob) -> None:
        with dispensable("the forecast of the time", InputError, BackendError):
            say_stream_forecast(job, running["threads"], on_cluster, say)

    if say is not silently:
        running["announce"] = announce
    made = stream(source, path, recipe, overwrite=overwrite, sample=samples.pop(), **running)
    say(f"{recipe.method.name}: {len(made)} slice(s) in {time.perf_counter() - began:.1f} s")
    return made, source


def volume_path(volume: Path | None, outputs: list[Path], also_read: list[Path]) -> Path:
    """Without a .zarr output, the slices gather beside the first output."""
    if not outputs:
        raise InputError(
            "a run on workers, in slabs or within a limit on memory needs an output to gather its slices by"
        )
    path = volume or check_volume_output(_partial(outputs[0]))
    check_distinct([path], also_read)
    return path


def _with_hardening(source: Source, say: Say) -> Source:
    sample = settled(source, source.sample().scan, source.untold).scan
    polynomials = hardening_polynomials(sample)
    say(hardening_note(polynomials))
    return replace(source, preprocessing=replace(source.preprocessing, hardening=polynomials))


def _starting_image(path: Name | None) -> Image | None:
    if path is None:
        return None
    image = whole_image(Path(path))
    check_attenuation(path, image)
    return image


def _check_suits(
    source: Source, method: Method, grid: Grid | None, start: Image | None, checkpoint: Name | None
) -> None:
    """What `gr.reconstruct` would only refuse once the scan is read."""
    geometry = source.preprocessing.geometry
    slices, channels, _, _ = source.shape
    plan = method.plan()
    if not geometry.crosses_slices:
        check_slices(grid or Grid(), slices)
        if checkpoint is not None and source.stacked and not plan.volumetric:
            raise InputError("checkpoint is for one slice or a cone; a .zarr output resumes a stack")
    if start is not None and plan.filter is not None:
        raise InputError("FBP does not iterate, so it takes no starting image")
    if start is not None and len(start.names) != channels:
        raise InputError(f"start has {len(start.names)} channels, but the scan has {channels}")


@obeys_threads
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
    slab: int | None = None,
    memory: str | float | None = None,
    start: Name | None = None,
    preview: bool = False,
    beam_hardening: bool = False,
    window: Window | None = None,
    say: Say = silently,
    **scan_settings: Any,
) -> Result | Volume:
    """Read a scan, find what is not stated of its offset, direction and roll, reconstruct and write it.

    files, scan_settings: as for `gr.load`.
    outputs: .h5, .tif, .nii, .npy or .png files; or a .zarr folder, which is streamed and resumes.
    dictionary: a file, for the method's setting of that name. start: a file with the starting image.
    preview: whether to reconstruct only a small, binned version of the scan.
    beam_hardening: whether cupping is taken out, as by `gr.correct_beam_hardening`.
    window: (black, white) of a .png output, in the image's unit.
    The others are those of `gr.reconstruct` and `gr.reconstruct_volume`.

    Returns the `Result`, or the volume if that is an output.
    """
    outputs = as_paths(outputs)
    also_read = [*as_paths(dictionary), *as_paths(checkpoint), *files_of(start)]
    volume = check_outputs(outputs, [*as_paths(files), *also_read], overwrite)
    window = checked_window(window, outputs)
    check_running(
        backend=backend, threads=threads, workers=workers, scheduler=scheduler, slab=slab, memory=memory
    )
    in_pieces = volume is not None or (
        not preview and any(each is not None for each in (workers, scheduler, slab, memory))
    )
    if in_pieces and checkpoint:
        raise InputError("a run on workers or to .zarr resumes by itself; leave out --checkpoint")
    if in_pieces and (start or preview):
        raise InputError(
            f"{'--start' if start else '--preview'} is for a run in memory; use a .h5 or .png output, and no "
            "workers"
        )
    path = volume_path(volume, outputs, also_read) if in_pieces else None
    method = _with_dictionary(checked_method(method), dictionary)
    if scan_settings.get("rings") is False and method.plan().fit_gains:
        method = method.with_settings(fit_gains=False)
    if checkpoint is not None:
        check_writable(checkpoint, overwrite=True)
    running: dict[str, Any] = {"grid": grid, "backend": backend, "threads": threads}
    source = described_source(files, outputs, scan_settings, overwrite, say)
    first = _starting_image(start)
    if not preview:
        _check_suits(source, method, grid, first, checkpoint)
    if slab is not None and not source.preprocessing.geometry.crosses_slices:
        warn_of(["--slab is for a cone; a stack is streamed slice by slice"])
    if beam_hardening:
        source = _with_hardening(source, say)
    if path is not None:
        made, source = streamed(
            source,
            path,
            Channels(method),
            overwrite,
            say,
            workers=workers,
            scheduler=scheduler,
            slab=slab,
            memory=memory,
            **running,
        )
        if volume:
            write_outputs(made.typical_image(), outputs, overwrite, say, window=window)
            return made
        result = gathered(made, source, method)
        write_outputs(result, outputs, overwrite, say, window=window)
        made.remove()
        return result

    if preview:
        source, _ = aligned(source, sample_for_preview(source), say)
        scan, running["grid"], joined = preview_of(steady(source, say), grid)
        note = f"preview: {joined} cells binned, {scan.geometry.views} views"
        scan = scan.replace(notes=(*scan.notes, note))
        say(note)
    else:
        scan = whole_scan(source, method, grid, backend, threads, say)
    began = time.perf_counter()
    result = reconstruct_scan(scan, method, checkpoint=checkpoint, start=first, **running)
    timing = f"{method.name}: {result.image.shape} on {result.backend} in {time.perf_counter() - began:.1f} s"
    write_outputs(
        result, outputs, overwrite, say, [timing, *findings(result.notes[len(scan.notes) :])], window=window
    )
    return result
