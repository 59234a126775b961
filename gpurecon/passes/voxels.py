"""The tasks that work on voxels: back-projecting into blocks, and total variation on tiles."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpurecon.arrays import Array, to_host
from gpurecon.backends.lazy import assign, computed, lazy, squared_norm, update
from gpurecon.passes.boxes import Box, index_of, whole, with_halo
from gpurecon.passes.fdk import Fdk
from gpurecon.passes.local import local_data
from gpurecon.passes.projection import back_projected, reader_of
from gpurecon.passes.setting import Setting
from gpurecon.passes.views import Views
from gpurecon.passes.workspace import Bench, Found, Stored
from gpurecon.priors.proximal import ProximalGradient
from gpurecon.priors.total_variation import total_variation
from gpurecon.solver import tuning
from gpurecon.solver.subsets import far_apart

_VIEWS_FOR_SPREAD = 16  # of those that see a voxel
_LEAST_WEIGHT = 0.01  # that a ray is taken to have in FBP, where masked ones are filled in


class Smoothing(NamedTuple):
    """Of one round."""

    turn: int  # 0 for the first image
    noise: float  # the target's, where its spread is 1
    weight: float  # in multiples of that
    momentum_turns: int  # for which it has been building up


@dataclass(frozen=True)
class Voxels:
    setting: Setting

    def array(self, name: str, turn: int) -> Stored:
        layout = self.setting.layout
        axes = 3 if layout.image_shape[2] > 1 else 2
        return layout.image(f"{name} {turn}", front=(axes,) if name == "tv_dual" else ())

    def spread(self, turn: int) -> Stored:
        """Each voxel's noise over the usual: in the first image, and in every round."""
        return self.setting.layout.image(f"spread {min(turn, 1)}", channels=1)

    @property
    def outside(self) -> Stored | None:
        layout = self.setting.outside
        return None if layout is None else layout.image("outside")

    @property
    def views_for_spread(self) -> np.ndarray:
        geometry = self.setting.layout.geometry
        if geometry.is_helical:
            return np.sort(geometry.path_order[:: max(1, int(geometry.views_per_voxel) // _VIEWS_FOR_SPREAD)])
        return np.unique(geometry.path_order[far_apart(geometry.views, _VIEWS_FOR_SPREAD)])

    def measure_spread(self, bench: Bench, block: Box) -> None:
        backend = bench.backend
        setting = self.setting
        orbit = setting.orbit
        views = Views(setting)
        chosen = self.views_for_spread
        read_weights = reader_of(bench, setting.layout, views.weights)
        usual = orbit.density * orbit.squared_shares * len(chosen) / orbit.geometry.views
        for turn in (0, 1):

            def variances(batch: np.ndarray, rows: range, turn: int = turn) -> Array:
                weights = lazy(read_weights(batch, rows))
                trust = views.trust(weights) if turn else 1
                each = (
                    trust
                    * trust
                    / np.maximum(weights, _LEAST_WEIGHT)
                    * backend.asarray(orbit.shares[batch] ** 2)
                )
                return backend.channel_mean(computed(each / np.float32(usual)))

            total = back_projected(bench, replace(setting.layout, channels=1), block, variances, views=chosen)
            assign(total, np.maximum(np.sqrt(np.maximum(lazy(total), 0)), tuning.LEAST_SPREAD))
            bench.store.write(self.spread(turn), block, total)

    def first_target(self, fdk: Fdk, bench: Bench, block: Box) -> None:
        layout = self.setting.layout
        image = fdk.block(bench, layout, block)
        update(image, np.multiply, layout.within_support(bench.backend, block))
        bench.store.write(self.array("target", 0), block, image)

    def reconstruct_outside(self, fdk: Fdk, bench: Bench, _item: None) -> None:
        layout = self.setting.outside
        assert layout is not None and self.outside is not None and self.setting.region is not None
        box = whole(layout.image_shape)
        image = fdk.block(bench, layout, box)
        update(image, np.multiply, layout.within_support(bench.backend, box))
        assign(image[index_of(self.setting.region.hole)], 0)
        bench.store.write(self.outside, box, image)

    def step_to_target(self, turn: int, start: Stored | None, bench: Bench, block: Box) -> None:
        layout = self.setting.layout
        image = back_projected(
            bench, layout, block, reader_of(bench, layout, Views(self.setting).filtered(turn))
        )
        update(image, np.multiply, layout.within_support(bench.backend, block))
        if start is not None:
            update(image, np.add, bench.read(start, block))
        bench.store.write(self.array("target", turn), block, image)

    def smooth(self, smoothing: Smoothing, bench: Bench, tile: Box) -> Found:
        """Each step on TV's dual reaches one voxel further. With this halo a tile is as in the whole."""
        backend = bench.backend
        layout = self.setting.layout
        turn = smoothing.turn
        around = with_halo(tile, tuning.TV_STEPS + 1, layout.image_shape)
        data = local_data(
            self.setting,
            backend,
            layout.grid_of(around),
            target=bench.read(self.array("target", turn), around),
            spread=bench.read(self.spread(turn), around),
            noise=smoothing.noise,
        )
        solver = ProximalGradient(total_variation(data, smoothing.weight, principal=True))
        if turn:
            before = bench.read(self.array("image", turn - 1), around)
            dual = bench.read(self.array("tv_dual", turn - 1), around)
            for axis in range(len(dual)):  # as it is at the end of a volume
                assign(dual[(axis, *(slice(None),) * axis, slice(-1, None))], 0)
            state = {"image": before, "ahead": before, "tv_dual": dual}
        else:
            before = data.target
            state = solver.start(before)
        state = solver.step(state, smoothing.momentum_turns)
        del solver, data
        own = index_of(tile, around)
        inside = layout.within_support(backend, around)
        for name in ("image", "ahead"):
            update(state[name], np.multiply, inside)
        for name, values in state.items():
            bench.store.write(self.array(name, turn), tile, values[own])
        image = lazy(state["image"][own])
        material = np.abs(image).mean(axis=3, keepdims=True)
        return {
            "moved": np.array(float(squared_norm(image - before[own]))),
            "material": np.array(float(material.sum())),
            "level": to_host((np.abs(image) * material).sum(axis=(0, 1, 2))).astype(float),
        }
