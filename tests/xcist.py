"""Scans from GE's XCIST simulator, and how far maps are from their rods."""

import functools
from typing import NamedTuple

import numpy as np

import gpurecon as gr
from tests.datasets import DATA

GRIDS = {"head": gr.Grid(128, 1.5), "helix": gr.Grid(64, 5, slices=10, slice_spacing=3.4)}
MATERIALS = {"head": ["water", "bone", "iodine"], "dual": ["water", "iodine"]}
_COLUMNS = {"water": 5, "bone": 6, "iodine": 7, "gadolinium": 8}


class Judged(NamedTuple):
    worst_rod: float  # mg/mL
    noise: float  # mg/mL
    worst_hu: float  # of water and fat, at 70 keV


class Xcist:
    def __init__(self, name):
        self.kind = name.partition("_")[0]
        with np.load(DATA / "xcist" / f"{name}.npz") as arrays:
            self.arrays = dict(arrays)
        self.grid = GRIDS.get(self.kind, gr.Grid(128, 2.5))
        self.materials = MATERIALS.get(self.kind, ["water", "iodine", "gadolinium"])

    @functools.cached_property
    def scan(self):
        arrays = self.arrays
        names = ("pitch", "offset", "source_to_axis", "source_to_detector", "curved")
        beam = {name: arrays[name].item() for name in names}
        beam |= {"angles_deg": arrays["angles_deg"], "detectors": arrays["counts"].shape[-1]}
        if "heights" in arrays:
            rows = {"rows": len(arrays["counts"]), "row_pitch": arrays["row_pitch"].item()}
            geometry = gr.ConeBeam(**beam, **rows, heights=arrays["heights"])
        else:
            geometry = gr.FanBeam(**beam)
        return gr.Scan.from_counts(arrays["counts"], geometry, arrays["flat"])

    @functools.cached_property
    def nominal(self):
        tubes = [gr.Spectrum.tube(float(kvp), {"Al": 9.5}) for kvp in self.arrays["kvp"]]
        if len(tubes) > 1:
            return gr.ScannerModel.from_tubes(tubes)
        return gr.ScannerModel.from_bins(tubes[0], self.arrays["bin_edges_kev"])

    def calibrated(self, each_cell=True):
        arrays = self.arrays
        paths = arrays["slab_mm"][..., None] * arrays["slab_slant"]
        cells = slice(None) if each_cell else paths.shape[-1] // 2
        slab_mm = dict(zip(arrays["slab_materials"].tolist(), paths[..., cells], strict=True))
        return self.nominal.calibrated(slab_mm, arrays["slab_lines"][..., cells])

    def maps(self, model, **options):
        return gr.reconstruct_materials(self.scan, self.materials, model, grid=self.grid, **options)

    def places(self):
        """Each pixel's x and y."""
        rows, columns = np.indices(self.grid.shape) - (self.grid.shape[0] - 1) / 2
        return columns * self.grid.pixel, -rows * self.grid.pixel

    def rods(self, inner=0.7):
        x, y = self.places()
        return [np.hypot(x - rod[0], y - rod[1]) < inner * rod[2] for rod in self.arrays["rods"]]

    def vials(self):
        """The regions and the contents of the rods that are agents in water."""
        regions = {}
        contents = {}
        for index, (mask, rod) in enumerate(zip(self.rods(), self.arrays["rods"], strict=True)):
            if rod[_COLUMNS["bone"]] == 0:
                regions[index] = mask
                contents[index] = {name: rod[_COLUMNS[name]] for name in self.materials[1:]}
        return regions, contents

    def _water(self):
        """The middle, and near the rim."""
        x, y = self.places()
        middle_x, middle_y, a, b, tilt = self.arrays["body"]
        turned = (x - middle_x + 1j * (y - middle_y)) * np.exp(-1j * np.radians(tilt))
        radius = np.hypot(turned.real / a, turned.imag / b)
        free = ~np.any(self.rods(1.5), axis=0)
        return [free & (radius < 0.3), free & (radius > 0.75) & (radius < 0.9)]

    def judged(self, maps):
        values = np.asarray(maps.concentrations)
        errors = []
        noises = []
        for mask, rod in zip(self.rods(), self.arrays["rods"], strict=True):
            holds_agent = rod[7:].max() > 0
            for name in {"iodine", "gadolinium"} & set(self.materials):
                inside = values[..., self.materials.index(name), :, :][..., mask]
                if holds_agent or (self.kind == "head" and rod[6] > 0):
                    errors.append(abs(inside.mean() - rod[_COLUMNS[name]]))
                if rod[_COLUMNS[name]] > 0:
                    noises.append(inside.std())
        hounsfield = maps.monoenergetic(70, "HU")
        off = [hounsfield[..., mask].mean() for mask in self._water()]
        for mask, name, hu in zip(self.rods(), self.arrays["rod_names"], self.arrays["rod_hu"], strict=True):
            if name == "fat":
                off.append(hounsfield[..., mask].mean() - hu[1])
        return Judged(worst_rod=max(errors), noise=float(np.mean(noises)), worst_hu=max(off, key=abs))
