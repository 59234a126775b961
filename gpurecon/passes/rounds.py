"""The start in passes: FBP and TV, and then rounds that filter the residual back and apply TV again."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpurecon.errors import DivergenceError
from gpurecon.passes import work
from gpurecon.passes.boxes import Box, runs, whole
from gpurecon.passes.fdk import Fdk
from gpurecon.passes.layout import Layout
from gpurecon.passes.orbit import Orbit
from gpurecon.passes.schedule import Schedule
from gpurecon.passes.setting import Setting
from gpurecon.passes.views import Corrections, Readings, Views
from gpurecon.passes.voxels import Smoothing, Voxels
from gpurecon.passes.workspace import Found, Pass, Stored, Workspace
from gpurecon.prep.gains import PARTS, GainErrors
from gpurecon.solver import tuning
from gpurecon.start.screening import Screen, Tally, can_tell_gains

BYTES_FOR_READING = 110  # that a task on views holds
_VIEWS_IN_BATCH = 16  # at least, for the projector
_STATE = ("image", "ahead", "tv_dual")


class Start(NamedTuple):
    rounds: int
    image: Stored
    target: Stored
    seen: Stored  # the target, or one whose ramp is not capped
    noise: float  # of the target
    level: np.ndarray  # each channel's value in the object
    fullest_tile: Box
    fitted_turn: int  # whose projection is still stored
    corrections: Corrections
    notes: tuple[str, ...]
    unsettled: bool


class _Screen(Screen):
    """Keeps what it finds, for the tasks to apply."""

    def __init__(self, setting: Setting, workspace: Workspace, errors: GainErrors | None) -> None:
        super().__init__(errors, reject_outliers=setting.plan.reject_outliers)
        self._layout = setting.layout
        self._store = workspace.store
        self._renewals = 0
        self.corrections = Corrections()
        if errors:
            self._store_cells(errors.values)

    def _store_cells(self, values: np.ndarray) -> None:
        shape = (1, *self._layout.sinogram_shape[1:])
        self._renewals += 1
        cells = Stored(f"cell gains {self._renewals}", shape, shape[:3])
        self._store.write(cells, whole(shape), values[None].astype(np.float32))
        self.corrections = self.corrections._replace(cells=cells)

    def _reject(self) -> None:
        self.corrections = self.corrections._replace(rejects=True, fills=True)

    def _subtract_from_views(self, means: np.ndarray) -> None:
        before = self.corrections.views
        self.corrections = self.corrections._replace(views=means if before is None else before + means)

    def _renew_cells(self, errors: GainErrors, change: np.ndarray) -> None:
        self._store_cells(errors.values)


def round_work(layout: Layout) -> float:
    return 2 * work.projecting(layout) + work.filtering(layout) + work.smoothing(layout)


def start_work(layout: Layout, orbit: Orbit, rounds: int | None) -> float:
    """If no more rounds turn out to be needed."""
    each = round_work(layout)
    first = (
        work.weighing(layout)
        + work.examining(layout)
        + work.projecting(layout, 32)
        + each
        - work.projecting(layout)
    )
    return first + each * ((rounds or orbit.rounds) + (orbit.cap < tuning.MANY_VIEWS))


class Rounds:
    """Every choice follows from the tasks' results, so a workspace that has kept those resumes the run."""

    def __init__(self, setting: Setting, workspace: Workspace) -> None:
        self._setting = setting
        self._workspace = workspace
        self._layout = setting.layout
        self._orbit = setting.orbit
        self._views = Views(setting)
        self._voxels = Voxels(setting)
        self._chunk_bytes = BYTES_FOR_READING * self._layout.views_in_chunk * self._layout.view_values
        self._found: list[Found] = []  # for each tile, when it was last smoothed

    def weigh(self, readings: Readings) -> GainErrors | None:
        """The only pass that needs the scan. Returns what the sinogram alone shows of the cells' gains."""
        layout = self._layout
        step = Pass(
            name="weigh",
            task=functools.partial(self._views.weigh, readings),
            items=layout.groups,
            work=work.weighing(layout),
            bytes_each=self._chunk_bytes + BYTES_FOR_READING * 2 * layout.view_values,
        )
        results = self._workspace.run(step)
        if not self._setting.plan.fit_gains or not can_tell_gains(layout.geometry):
            return None
        means = np.zeros((PARTS, *layout.sinogram_shape[1:]), np.float32)
        counts = np.diff(layout.geometry.views * np.arange(PARTS + 1) // PARTS)
        for found in results:
            for part, total in found.items():
                means[int(part)] += total / counts[int(part)]
        return GainErrors.of(means, layout.geometry.axis_cell, spare_round=True)

    def run(self, errors: GainErrors | None) -> Start:
        setting = self._setting
        orbit = self._orbit
        screen = _Screen(setting, self._workspace, errors)
        self._first_image(screen.corrections)
        # A region's residual holds the edges that lie outside it.
        schedule = Schedule(orbit.rounds, setting.plan.rounds, screens=setting.region is None)
        while schedule.go_on():
            turn = schedule.turn
            planned = schedule.planned
            ahead = self._voxels.array("ahead", turn - 1)
            self._project(turn, ahead)
            screen.corrections = screen.corrections._replace(fills=False)
            if schedule.screens and self._screened(turn, screen) >= tuning.OUTLIER_ITERATIONS:
                schedule.follow_outliers()
            response = schedule.step * orbit.response
            self._step(turn, response, screen.corrections, ahead)
            noise = setting.ray_noise * orbit.noise_gain(response)
            schedule.record(self._smooth(turn, noise, schedule.momentum_turns) / noise)
            self._workspace.clock.expect((schedule.planned - planned) * round_work(self._layout))
        return self._finished(schedule.turn, noise, screen, unsettled=schedule.is_unsettled)

    def _first_image(self, corrections: Corrections) -> None:
        setting = self._setting
        layout = self._layout
        orbit = self._orbit
        run = self._workspace.run
        run(Pass("spread", self._voxels.measure_spread, layout.blocks, work.projecting(layout, 32)))
        response = orbit.first_response
        if layout.geometry.is_helical:  # whose FBP would filter each view for many slabs
            response = orbit.response
            self._project(0, None)
            self._step(0, response, corrections, None)
        else:
            fdk = Fdk.of(layout, orbit.first_filter, setting.overhang, covering=setting.outside)
            fdk.filter(self._workspace, functools.partial(self._views.corrected, corrections))
            run(
                Pass(
                    "FBP",
                    functools.partial(self._voxels.first_target, fdk),
                    layout.blocks,
                    work.projecting(layout),
                )
            )
            if setting.outside:
                run(Pass("outside", functools.partial(self._voxels.reconstruct_outside, fdk), [None], 0))
            self._workspace.store.drop(fdk.filtered)
        self._smooth(0, setting.ray_noise * orbit.noise_gain(response), 0)
        self._workspace.store.drop(self._voxels.spread(0))

    def _project(self, turn: int, image: Stored | None) -> None:
        layout = self._layout
        chunk = layout.views_in_chunk
        count = chunk * math.ceil(min(_VIEWS_IN_BATCH, layout.sizes.batch / layout.view_values) / chunk)
        spare = self._workspace.spare_bytes - 3 * 4 * layout.channels * math.prod(layout.sizes.block)
        batches = runs(range(layout.geometry.views), count)
        step = Pass(
            name=f"project {turn}",
            task=functools.partial(self._views.project, turn, image, self._voxels.outside),
            items=batches,
            work=work.projecting(layout),
            together=int(
                np.clip(spare / 2 / (4 * count * layout.view_values), 1, math.ceil(len(batches) / 8))
            ),
        )
        self._workspace.run(step)
        self._workspace.store.drop(self._views.fitted(turn - 1))

    def _screened(self, turn: int, screen: _Screen) -> int:
        if not screen.has_work:
            return 0
        layout = self._layout
        step = Pass(
            name=f"examine {turn}",
            task=functools.partial(self._views.examine, turn, screen.corrections),
            items=layout.groups,
            work=work.examining(layout),
            bytes_each=self._chunk_bytes + 6 * 4 * layout.view_values,
        )
        readings = math.prod(layout.sinogram_shape)
        return screen.act_on(Tally.findings_of(self._workspace.run(step), self._setting.gains, readings))

    def _step(self, turn: int, response: np.ndarray, corrections: Corrections, start: Stored | None) -> None:
        """From the projection of `start` to the target."""
        layout = self._layout
        filtering = functools.partial(self._views.filter, turn, corrections, response)
        self._workspace.run(
            Pass(f"filter {turn}", filtering, layout.chunks, work.filtering(layout), self._chunk_bytes)
        )
        stepping = functools.partial(self._voxels.step_to_target, turn, start)
        self._workspace.run(Pass(f"back-project {turn}", stepping, layout.blocks, work.projecting(layout)))
        self._workspace.store.drop(self._views.filtered(turn))

    def _smooth(self, turn: int, noise: float, momentum_turns: int) -> float:
        """Returns the RMS change of the image."""
        layout = self._layout
        voxels = self._voxels
        weight = self._setting.plan.strength * tuning.ROUND_TV_WEIGHT
        # The pixels' error is not white. It lies at the highest frequencies, where the ramp raises it most.
        steepness = self._orbit.cap / tuning.HIGHEST_CAP
        weight *= 1 + tuning.PIXEL_ERROR_WEIGHT * steepness * self._setting.pixel_error_share**2
        if turn == 0:  # the streaks of too few views are far above the noise
            weight *= max(1, tuning.STREAKLESS_CAP / self._orbit.cap)
        self._workspace.store.drop(voxels.array("ahead", turn - 1), voxels.array("target", turn - 1))
        smoothing = Smoothing(turn=turn, noise=noise, weight=weight, momentum_turns=momentum_turns)
        task = functools.partial(voxels.smooth, smoothing)
        self._found = list(
            self._workspace.run(Pass(f"smooth {turn}", task, layout.tiles, work.smoothing(layout)))
        )
        self._workspace.store.drop(*(voxels.array(name, turn - 1) for name in _STATE))
        moved = _total(self._found, "moved")
        if not np.isfinite(moved):
            raise DivergenceError(
                f"round {turn} gave a non-finite image; check the scale of the sinogram and any settings "
                "that were given"
            )
        return math.sqrt(moved / math.prod(layout.image_shape))

    def _finished(self, turn: int, noise: float, screen: _Screen, *, unsettled: bool) -> Start:
        voxels = self._voxels
        self._workspace.store.drop(voxels.array("ahead", turn), voxels.array("tv_dual", turn))
        last = turn
        if self._orbit.cap < tuning.MANY_VIEWS:  # whose cap would keep a faint lesion out of the target
            last += 1
            self._project(last, voxels.array("image", turn))
            corrections = screen.corrections._replace(fills=False)
            self._step(last, self._orbit.plain_response, corrections, voxels.array("image", turn))
        fullest = int(np.argmax([found["material"] for found in self._found]))
        return Start(
            rounds=turn,
            image=voxels.array("image", turn),
            target=voxels.array("target", turn),
            seen=voxels.array("target", last),
            noise=noise,
            level=_total(self._found, "level") / (_total(self._found, "material") or 1.0),
            fullest_tile=self._layout.tiles[fullest],
            fitted_turn=last,
            corrections=screen.corrections,
            notes=screen.notes,
            unsettled=unsettled,
        )


def _total(results: Iterable[Found], name: str) -> np.ndarray:
    return np.sum([found[name] for found in results], axis=0)
