"""After the rounds: the dictionary, the ℓ0 norm, the weak components and the finish, on any tile."""

from dataclasses import dataclass

import numpy as np

from gpurecon.arrays import Array
from gpurecon.methods import Method
from gpurecon.methods.plan import Measured, contrast_of
from gpurecon.passes.boxes import Box
from gpurecon.passes.local import LocalData, local_data
from gpurecon.passes.rounds import Start
from gpurecon.passes.setting import Setting
from gpurecon.passes.views import Views
from gpurecon.passes.voxels import Voxels
from gpurecon.passes.workspace import Bench
from gpurecon.priors.finish import Finished
from gpurecon.solver import tuning
from gpurecon.solver.loop import Solver
from gpurecon.solver.subsets import far_apart
from gpurecon.start.outliers import Misfit

_JUDGED_VALUES = 2**21
_JUDGED_VIEWS = (4, 48)


@dataclass(frozen=True)
class Refinement:
    setting: Setting
    start: Start

    @property
    def _pull(self) -> float:
        return min(1.0, self.setting.sweep_noise / self._noise)

    @property
    def _noise(self) -> float:
        return self.start.noise / tuning.FOOTPRINT_NOISE

    @property
    def measured(self) -> Measured:
        setting = self.setting
        layout = setting.layout
        noise = self._pull * self._noise
        return Measured(
            channels=layout.channels,
            shape=layout.grid.shape,
            prior_slices=layout.image_shape[2] if setting.volumetric else 1,
            aspect=1 / layout.grid.step if setting.volumetric else 0.0,
            pixel=setting.pixel,
            noise=noise,
            contrast=contrast_of(self.start.level / noise),
            truncated=setting.overhang > 0,
            for_maps=setting.for_maps,
        )

    def data(self, bench: Bench, box: Box) -> LocalData:
        start = self.start
        return local_data(
            self.setting,
            bench.backend,
            self.setting.layout.grid_of(box),
            target=bench.read(start.target, box),
            spread=bench.read(Voxels(self.setting).spread(start.rounds), box),
            noise=self._noise,
            pull=self._pull,
            seen=None if start.seen == start.target else bench.read(start.seen, box),
        )

    def image(self, bench: Bench, box: Box) -> Array:
        return bench.read(self.start.image, box)

    def untrained(self, method: Method) -> Method:
        """With every setting but the dictionary."""
        method = method.filled(noise=tuple(self.setting.noise.tolist()), rounds=self.start.rounds)
        method.check_suits(self.measured)
        return method.with_defaults(self.measured)

    def solver(self, method: Method, data: LocalData) -> Solver:
        plan = method.plan()
        return Finished(
            solver=method.solver(data),
            data=data,
            restoration=plan.restoration or 0.0,
            strength=plan.strength,
            pixel_error_share=self.setting.pixel_error_share,
        )

    def misfits(self, bench: Bench) -> list[Misfit] | None:
        """Of a few views, before the last round. None if they are not expected to fit."""
        if self.setting.region or self.start.rounds < self.setting.orbit.rounds:
            return None
        layout = self.setting.layout
        count = int(np.clip(_JUDGED_VALUES // layout.view_values, *_JUDGED_VIEWS))
        views = Views(self.setting)
        chosen = np.unique(far_apart(layout.geometry.views, count)).tolist()
        start = self.start
        return [views.misfit(start.fitted_turn, start.corrections, bench, range(at, at + 1)) for at in chosen]
