"""A cone as a job of passes over the whole scan. Their arrays lie in a folder beside the volume."""

import functools
import math
import shutil
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.backends import get_backend
from gpurecon.errors import InputError, VolumeError, warn_of
from gpurecon.geometry import ConeBeam, Grid
from gpurecon.passes.boxes import index_of, runs, shared, whole
from gpurecon.passes.workspace import Bench, Pass
from gpurecon.preprocessing import Preprocessing
from gpurecon.progress import Clock
from gpurecon.readers.source import Source
from gpurecon.result import Result
from gpurecon.run.extent import box_of, seeing_rays
from gpurecon.run.options import Options
from gpurecon.run.scan_warnings import missing_heights, orbit_warning
from gpurecon.run.single import checked_problem
from gpurecon.run.stack import typical_of
from gpurecon.scan import Scan, sample_slices
from gpurecon.storage.fingerprint import digest
from gpurecon.storage.image import Image
from gpurecon.storage.zarr import Volume
from gpurecon.version import __version__
from gpurecon.volume import identity
from gpurecon.volume.disk import DamagedWorkError, DiskWorkspace
from gpurecon.volume.intake import Band, Intake
from gpurecon.volume.memory import Limit, size_text
from gpurecon.volume.needs import Needs, needs_of
from gpurecon.volume.pieces import Piece
from gpurecon.volume.recipes import Channels, plan_of
from gpurecon.volume.run import earlier_volume, refusal
from gpurecon.volume.solving import StoredVolume, by_fdk, by_rounds
from gpurecon.volume.stack import Streamed
from gpurecon.volume.workers import Workers

_WRITTEN_VALUES = 2**21  # by one task
_BYTES_TO_WRITE = 60  # for each of those
_MARKER = "gpurecon"  # a file, by which a folder is known to be ours


@dataclass(frozen=True, kw_only=True)
class _Writer:
    """From the stored volume to the slices that were asked for."""

    stored: StoredVolume
    wanted: Grid
    steps: Preprocessing
    recipe: Channels
    notes: tuple[str, ...]

    def result(self, values: np.ndarray) -> Result:
        return Result(
            image=values,
            method=self.stored.method,
            history=self.stored.history,
            grid=self.wanted,
            geometry=self.steps.geometry,
            backend=self.stored.backend,
            bin_edges_kev=self.steps.bin_edges_kev,
            channel_names=self.steps.channel_names,
            slice_spacing=self.wanted.slice_spacing,
            notes=self.notes,
            length_unit=self.steps.length_unit,
        )

    def image(self, bench: Bench, slices: range) -> Image:
        stored = self.stored
        rows, columns, all_slices = box_of(self.wanted, stored.grid)
        box = (all_slices[slices.start : slices.stop], rows, columns)
        held = shared(box, whole(stored.values.shape))
        values = np.zeros((*map(len, box), stored.values.shape[3]), np.float32)
        if all(held):
            values[index_of(held, box)] = bench.store.read(stored.values, held)
        if stored.bands:
            values = np.maximum(
                values @ stored.bands.to_channels, 0 if stored.method.plan().non_negative else -np.inf
            )
        return self.recipe.output(self.result(np.ascontiguousarray(values.transpose(0, 3, 1, 2))))

    def write(self, path: Path, plan: str, given: str, bench: Bench, slices: range) -> None:
        Volume(path, "r+", expected_plan=plan).write_slices(slices, self.image(bench, slices).values, given)


class Passes(Streamed):
    def __init__(self, source: Source | Scan, recipe: Channels, grid: Grid, options: Options) -> None:
        super().__init__(source, recipe, grid, options)
        cone = self.steps.geometry
        assert isinstance(cone, ConeBeam)
        self._cone = cone
        self.slices = grid.slices or 1
        self.identity["grid"] |= {"slices": (grid.slices, grid.step, grid.height)}
        self.identity["slab"] = None
        self._views, self._rows = seeing_rays(cone, grid, cone.field_of_view / 2)
        self.intake = Intake(
            geometry=cone.select_views(self._views).select_rows(self._rows),
            channels=self.shape[1],
            binning=self.steps.binning,
            recipe=recipe,
            keeps_counts=recipe.method.plan().filter is None,
        )

    @functools.cached_property
    def needs(self) -> Needs:
        return needs_of(self.intake, self.grid)

    def _piece(self, views: range, rows: range) -> Piece:
        own_views = self._views[views.start : views.stop]
        return Piece.of(self.source, self.steps, own_views, self._rows[rows.start : rows.stop])

    def _bands(self) -> list[Band]:
        return [Band(box, around, self._piece(around[0], around[2])) for box, around in self.intake.boxes()]

    def run(self, path: Path, workers: Workers, limit: Limit, overwrite: bool, progress: bool) -> Volume:
        """For the sole writer of `path`."""
        folder = path.with_name(f"{path.name[:200]}.work")
        if folder.exists() and not (folder / _MARKER).exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is needed for the run's own files, and holds others; move it")
        # A worker that outlives a run with other settings cannot write here.
        own = folder / digest(identity.fingerprints(self.identity), __version__)[:16]
        try:
            with Clock(self.recipe.method.name, self.needs.work, show=progress) as clock:
                workspace = DiskWorkspace(
                    own, workers, self.options, clock, spare_bytes=limit.spare, needed_bytes=self.needs.memory
                )
                volume = self._resumed(path, workspace, overwrite)
                if volume is None:
                    shutil.rmtree(folder, ignore_errors=True)
                if volume is None or volume.missing():
                    self._make_folder(folder, own)
                    volume = self._made(path, volume, workspace)
                volume.finish()
        except DamagedWorkError as error:
            shutil.rmtree(folder)
            raise VolumeError(
                f"{error}, so the work so far was removed; a second run begins again"
            ) from error
        except BaseException:
            if not path.exists():  # so there is nothing to resume
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return volume

    def _make_folder(self, folder: Path, own: Path) -> None:
        if own.exists():
            return
        if (free := shutil.disk_usage(folder.parent).free) < self.needs.disk:
            raise InputError(
                f"the run needs {size_text(self.needs.disk)} of disk in {folder.parent}, and "
                f"{size_text(free)} are free; write it elsewhere, or use --binning or fewer slices"
            )
        folder.mkdir(exist_ok=True)
        (folder / _MARKER).touch()
        own.mkdir()

    def _resumed(self, path: Path, workspace: DiskWorkspace, overwrite: bool) -> Volume | None:
        """The volume at `path`, if it was begun from the same input and is to be kept."""
        volume = earlier_volume(self, path, overwrite)
        if volume is None or (overwrite and volume.recorded == self.slices and volume.is_finished):
            return None
        bands = self._bands()
        found = {
            band.box: given
            for band, given in workspace.each(self.intake.fingerprint, bands, self.intake.bytes_for_band)
        }
        for band, expected in zip(bands, volume.plan["inputs"], strict=True):
            if found[band.box] != expected:
                if overwrite:
                    return None
                rows = band.piece.rows
                raise refusal(path, f"another input: detector rows {rows[0]} to {rows[-1]} differ")
        return volume

    def _fit(self) -> dict[str, Any]:
        """What the recipe learns from a typical band of rows."""
        if not self.recipe.for_maps:
            return {"notes": []}
        boxes = [around for _, around in self.intake.boxes()]
        amounts = {}
        for index in sample_slices(len(boxes)):
            views, _, rows = boxes[index]
            amounts[index] = self._piece(views, rows[len(rows) // 2 :][:2]).amount()
        views, _, rows = boxes[typical_of(amounts)]
        readings = self._piece(views, rows).read()
        return self.recipe.for_rows(readings.rows).fit(readings.scan())

    def _read(self, intake: Intake, workspace: DiskWorkspace) -> list[str]:
        """Returns each band's fingerprint."""
        step = Pass(
            name="read",
            task=functools.partial(intake.take, self.options),
            items=self._bands(),
            work=self.needs.reading,
            bytes_each=self.intake.bytes_for_band,
        )
        results = list(workspace.run(step))
        if all(str(found["fault"]) for found in results):
            raise InputError(str(results[0]["fault"]))
        return [str(found["input"]) for found in results]

    def _made(self, path: Path, volume: Volume | None, workspace: DiskWorkspace) -> Volume:
        fit = self._fit() if volume is None else volume.plan["fit"]
        recipe = self.recipe.with_fit(fit)
        intake = replace(self.intake, recipe=recipe)
        inputs = self._read(intake, workspace)
        if volume is not None and inputs != volume.plan["inputs"]:
            raise DamagedWorkError(f"the files beside {path} were made from another input")
        host = Bench(workspace.store, get_backend("numpy" if self.options.backend == "numpy" else "numba"))
        (sampled,) = workspace.run(Pass("sample", intake.take_sample, [None], 0))
        method = recipe.method
        cone = self._cone
        with host.backend.active():
            sample = intake.sampled_problem(sampled, host, self.grid.enclosing()[0])
            sample, doubts = checked_problem(sample, method.plan(), self.options)
            if cone.is_helical:  # of which the sample has only the middle turns
                doubts.pop("angles", None)
                doubts |= missing_heights(cone, self.grid, np.ones(cone.views, bool))
            if method.plan().filter is not None:
                doubts |= orbit_warning(cone)
            plan = {
                "identity": identity.fingerprints(self.identity),
                "inputs": inputs,
                "fit": fit,
                "geometry": self.identity["geometry"],
                "middle": self.grid.middle,
                "grid": asdict(self.grid),
            }
            if volume is None:
                volume = Volume.create(path, self.slices, self._blank(recipe), plan)
            if method.plan().filter is not None:
                stored = by_fdk(method, intake, self.grid, sample.overhang, workspace)
            else:
                stored = by_rounds(method, intake, sample, self.grid, workspace)
        said = [*doubts.values(), *(() if "values" in doubts else stored.warnings)]
        notes = (*self.steps.notes, *stored.notes, *said, *fit["notes"])
        writer = _Writer(stored=stored, wanted=self.grid, steps=self.steps, recipe=recipe, notes=notes)
        if "method" not in volume.plan:  # so no slice has been written
            typical = int(
                np.clip(stored.fullest_slice - box_of(self.grid, stored.grid)[2].start, 0, self.slices - 1)
            )
            image = writer.image(host, range(typical, typical + 1))
            volume = Volume.create(path, self.slices, image, plan | plan_of(writer.result(image.values)))
            warn_of(said)
        self._write(volume, writer, workspace)
        return volume

    def _blank(self, recipe: Channels) -> Image:
        """Stands for the slices until there is one."""
        method = recipe.method.with_noise((1.0,) * self.shape[1])
        stored = StoredVolume(
            values=self.intake.lines, grid=self.grid, fullest_slice=0, method=method, backend="", history=[]
        )
        writer = _Writer(
            stored=stored, wanted=self.grid, steps=self.steps, recipe=recipe, notes=self.steps.notes
        )
        return recipe.output(writer.result(np.zeros((1, self.shape[1], *self.grid.shape), np.float32)))

    def _write(self, volume: Volume, writer: _Writer, workspace: DiskWorkspace) -> None:
        slice_values = self.shape[1] * math.prod(self.grid.shape)
        count = max(1, _WRITTEN_VALUES // slice_values)
        missing = set(volume.missing())
        batches = [slices for slices in runs(range(self.slices), count) if missing.intersection(slices)]
        task = functools.partial(
            writer.write, volume.path, volume.plan_digest(), digest(volume.plan["inputs"])
        )
        for slices, _ in workspace.each(task, batches, _BYTES_TO_WRITE * count * slice_values):
            workspace.clock.advance(self.needs.writing * len(slices) / self.slices)
