"""From a stored sinogram to a stored volume: by FDK, or by the default's passes."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import to_host
from gpurecon.dictionary import Dictionary
from gpurecon.errors import dispensable
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.methods import Method
from gpurecon.passes import work
from gpurecon.passes.boxes import Box, index_of, shared, with_halo
from gpurecon.passes.fdk import Fdk
from gpurecon.passes.layout import HALO, Layout, Sizes
from gpurecon.passes.refinement import Refinement
from gpurecon.passes.rounds import Rounds
from gpurecon.passes.setting import Extent, setting_of
from gpurecon.passes.workspace import Bench, Found, Pass, Stored, Workspace
from gpurecon.run.extent import box_of, radius_of_object, wide_enough, with_crossed_slices
from gpurecon.run.fit_warnings import run_warnings, unsettled_warning
from gpurecon.run.in_passes import extent_of
from gpurecon.run.scan_warnings import is_signed
from gpurecon.run.single import bands_for, for_bands, for_channels
from gpurecon.solver.bands import Bands, in_bands
from gpurecon.solver.loop import Record, Run, iterate
from gpurecon.solver.problem import Problem
from gpurecon.solver.watch import RecordedCourse
from gpurecon.volume.intake import Intake


class StoredVolume(NamedTuple):
    values: Stored  # (slices, rows, columns, channels), in 1/mm
    grid: Grid
    fullest_slice: int
    method: Method
    backend: str
    history: list[Record]
    bands: Bands | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def _by_slices(layout: Layout) -> Stored:
    rows, columns, slices, channels = layout.image_shape
    down, across, up = layout.sizes.tile
    return Stored("volume", (slices, rows, columns, channels), (up, down, across))


def _store_by_slices(bench: Bench, layout: Layout, box: Box, image: np.ndarray) -> None:
    bench.store.write(_by_slices(layout), (box[2], *box[:2]), image.transpose(2, 0, 1, 3))


def fdk_layout(intake: Intake, grid: Grid) -> Layout:
    sizes = Sizes.streamed(intake.geometry, grid, intake.channels)
    return Layout(geometry=intake.geometry, grid=grid, channels=intake.channels, sizes=sizes)


def _fdk_block(fdk: Fdk, bench: Bench, block: Box) -> Found:
    _store_by_slices(bench, fdk.scan, block, to_host(fdk.block(bench, fdk.scan, block)))
    return {"backend": np.array(bench.backend.name)}


def by_fdk(method: Method, intake: Intake, wanted: Grid, overhang: int, workspace: Workspace) -> StoredVolume:
    ramp = method.plan().filter
    assert ramp is not None
    layout = fdk_layout(intake, wanted)
    fdk = Fdk.of(layout, ramp, overhang)
    fdk.filter(workspace, intake.lines_of)
    workspace.store.drop(intake.lines)
    step = Pass("FBP", functools.partial(_fdk_block, fdk), layout.blocks, work.projecting(layout))
    backend = str(next(iter(workspace.run(step)))["backend"])
    workspace.store.drop(fdk.filtered)
    middle = layout.image_shape[2] // 2
    return StoredVolume(
        values=_by_slices(layout),
        grid=wanted,
        fullest_slice=middle,
        method=method,
        backend=backend,
        history=[],
    )


def extent_for(problem: Problem, cone: ConeBeam, wanted: Grid) -> Extent:
    """`problem` has the grid's width and the overhang, and `cone` all the rays that are used."""
    grid = with_crossed_slices(problem.grid, cone, radius_of_object(problem))
    return extent_of(replace(problem, geometry=cone, grid=grid), wanted)


def _for_priors(tile: Box, shape: tuple[int, ...]) -> Box:
    """With a halo, and more of it where that makes a side quick for Algorithm I's transform."""
    from scipy.fft import next_fast_len

    spans = []
    for span, side in zip(with_halo(tile, HALO, shape), shape, strict=False):
        length = min(side, next_fast_len(len(span), real=True))
        first = min(span.start, side - length)
        spans.append(range(first, first + length))
    return tuple(spans)


def _train(refinement: Refinement, method: Method, bench: Bench, tile: Box) -> Found:
    box = _for_priors(tile, refinement.setting.layout.image_shape)
    trained = method.trained(refinement.data(bench, box), refinement.image(bench, box))
    return dict(trained.as_dict()["dictionary"].named_factors)


def _refine(refinement: Refinement, method: Method, bench: Bench, tile: Box) -> Found:
    layout = refinement.setting.layout
    box = _for_priors(tile, layout.image_shape)
    solver = refinement.solver(method, refinement.data(bench, box))
    run = Run(name=method.name, state=solver.start(refinement.image(bench, box)))
    stopping = method.stopping(refinement.measured)
    iterate(RecordedCourse(solver, run, stopping, backend=bench.backend, data=None), progress=False)
    run.state = {"image": run.state["image"]}  # which makes room for the finish
    _store_by_slices(
        bench, layout, tile, to_host(solver.attenuation(run.state["image"]))[index_of(tile, box)]
    )
    return {"history": np.array(run.history), "backend": np.array(bench.backend.name)}


def _fit_warnings(
    refinement: Refinement, sample: Problem, asked: Method, chosen: Method, host: Bench
) -> dict[str, str]:
    warnings: dict[str, str] = {}
    with dispensable("the check of the image against the data"):
        judged = refinement.misfits(host)
        warnings = run_warnings(sample, judged, 0, asked=asked.plan(), chosen=chosen.plan())
    return warnings | (unsettled_warning(chosen.name) if refinement.start.unsettled else {})


def by_rounds(
    asked: Method, intake: Intake, sample: Problem, wanted: Grid, workspace: Workspace
) -> StoredVolume:
    """`sample` has the overhang that is to be filled in."""
    bands = bands_for(sample, asked.plan())
    method = for_bands(asked, bands)
    sample = wide_enough(in_bands(sample, bands) if bands else sample)
    method = method.filled(volumetric=True, non_negative=not is_signed(sample))
    assert isinstance(intake.geometry, ConeBeam)
    extent = extent_for(sample, intake.geometry, wanted)
    setting = setting_of(sample, extent, method.plan(), streamed=True)
    layout = setting.layout

    rounds = Rounds(setting, workspace)
    errors = rounds.weigh(functools.partial(intake.readings_of, bands))
    workspace.store.drop(intake.lines, intake.counts)
    refinement = Refinement(setting, rounds.run(errors))
    method = refinement.untrained(method)
    fullest = refinement.start.fullest_tile
    (factors,) = workspace.run(
        Pass("train", functools.partial(_train, refinement, method), [fullest], work.TRAINING)
    )
    method = method.filled(dictionary=Dictionary(**factors))
    box = box_of(wanted, extent.grid)
    tiles = [tile for tile in layout.tiles if all(shared(tile, box))]
    step = Pass("refine", functools.partial(_refine, refinement, method), tiles, work.refining(layout))
    refined = list(workspace.run(step))[len(tiles) // 2]
    history = [
        Record(int(iteration), change, seconds) for iteration, change, seconds in refined["history"].tolist()
    ]
    warnings = _fit_warnings(refinement, sample, asked, method, Bench(workspace.store, sample.backend))
    return StoredVolume(
        values=_by_slices(layout),
        grid=extent.grid,
        fullest_slice=(fullest[2].start + fullest[2].stop) // 2,
        method=for_channels(method, bands).with_settings(iterations=len(history)),
        backend=str(refined["backend"]),
        history=history,
        bands=bands,
        warnings=tuple(warnings.values()),
        notes=(*refinement.start.notes, *([bands.note] if bands else [])),
    )
