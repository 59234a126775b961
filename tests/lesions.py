"""Faint lesions and inserts on a lattice in a body, and how well each method's images show them."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import gpurecon as gr
from tests import scenes, solids

WIDTH, RADIUS, REACH = 24.0, 10.4, 5  # mm, mm, and pixels from a region's middle to its side
BONES = ((8.9, 2.1, 0.7), (-3.0, 8.6, 0.9), (-6.4, -6.6, 0.6))
IDEAL = 3.2  # the d′ of an observer of the counts, which sets a lesion's contrast
MATERIALS, MG_PER_ML = ("water", "bone", "iodine"), 2.0


class Found(NamedTuple):
    detectability: float
    kept: float  # of the contrast, in the inner 70% of the radius


@dataclass(frozen=True)
class Protocol:
    beam: str  # flat, curved, parallel, cone or helix
    size: int
    views: int
    channels: int
    photons: float  # in a ray, over all channels
    diameter: float  # pixels

    def __str__(self):
        return f"{self.beam}, {self.size}², {self.channels} ch, {self.views} views, {self.photons:g} photons"

    @property
    def layers(self):
        """The slices that hold lesions."""
        return (4, 13, 22) if self.beam in ("cone", "helix") else (0,)

    @property
    def grid(self):
        return gr.Grid(self.size, WIDTH / self.size, 27 if len(self.layers) > 1 else None)

    @functools.cached_property
    def geometry(self):
        cells, pixel = self.size + 3, self.grid.pixel
        if self.beam == "cone":
            return solids.cone(self.views, cells, 39, offset=0.2)
        if self.beam == "helix":
            return solids.cone(3 * self.views, cells, 19, span=1080, feed=45 * pixel)
        return scenes.geometry(
            self.beam, self.views, cells, 180 if self.beam == "parallel" else 360, offset=0.2
        )

    @functools.cached_property
    def places(self):
        """Each lesion's slice, row and column."""
        middle, steps = (self.size - 1) / 2, range(self.size // 2 % 11, self.size, 11)
        inside = [(i, j) for i in steps for j in steps if np.hypot(i - middle, j - middle) < 0.3 * self.size]
        return [(k, i, j) for k in self.layers for i, j in inside]

    def chords(self, x, y, radius, z=None):
        """([rows,] views, cells) in mm, through a rod, or through a ball at height `z`."""
        if self.grid.slices is None:
            return scenes.line_integrals(self.geometry, [(x, y, radius, 1)])
        half_axes = (radius, radius, 1e3 if z is None else radius)
        return solids.line_integrals(self.geometry, [((x, y, z or 0), half_axes, 1)], samples=1)

    @functools.cached_property
    def paths(self):
        """Through the body, through its bones, and through each lesion."""
        pixel, middle = self.grid.pixel, (self.size - 1) / 2
        lesions = [
            self.chords(
                (j - middle) * pixel, (middle - i) * pixel, self.diameter * pixel / 2, (k - 13) * pixel
            )
            for k, i, j in self.places
        ]
        return self.chords(0.2, -0.1, RADIUS), sum(self.chords(*bone) for bone in BONES), np.float32(lesions)

    def scan(self, lines, flat, rng):
        """`lines` have the channels in front."""
        counts = rng.poisson(flat[:, None, None] * np.exp(-np.moveaxis(lines, 0, -3)))
        return gr.Scan.from_counts(counts, self.geometry, flat)

    def regions(self, image):
        volume = image.reshape(-1, self.size, self.size)
        return [volume[k, i - REACH : i + REACH + 1, j - REACH : j + REACH + 1] for k, i, j in self.places]

    def judged(self, images_of, contrast, regions, seed):
        """`images_of(paths, rng)` gives each method's image of one scan, with those paths through lesions."""
        rng, present, seen = np.random.default_rng(seed), [], {}
        while len(present) < regions:
            chosen = rng.permutation(len(self.places)) % 2 == 0
            present.extend(chosen)
            for name, image in images_of(self.paths[2][chosen].sum(axis=0), rng).items():
                seen.setdefault(name, []).extend(self.regions(image))
        inner = np.hypot(*np.indices((2 * REACH + 1,) * 2) - REACH) <= 0.35 * self.diameter
        found = {}
        for name, cut in seen.items():
            with_one, without = np.compress(present, cut, 0), np.compress(np.logical_not(present), cut, 0)
            kept = (with_one.mean(axis=0) - without.mean(axis=0))[inner].mean() / contrast
            found[name] = Found(gr.metrics.detectability(with_one, without, self.diameter), float(kept))
        return found


def lesions_found(protocol, methods, regions, seed):
    """Lesions of denser tissue, in the channels' weighted sum."""
    body, bones, lesions = protocol.paths
    tissue, bone = np.linspace(0.08, 0.035, protocol.channels), np.linspace(0.35, 0.08, protocol.channels)
    flat = np.full(protocol.channels, protocol.photons / protocol.channels)
    lines = np.multiply.outer(tissue, body) + np.multiply.outer(bone, bones)
    information = np.tensordot(flat * tissue**2, np.exp(-lines), 1)
    contrast = IDEAL / np.sqrt((information * lesions**2).sum() / len(lesions))

    def images_of(paths, rng):
        scan = protocol.scan(lines + np.multiply.outer(contrast * tissue, paths), flat, rng)
        images = {
            name: gr.reconstruct(scan, each, grid=protocol.grid).image for name, each in methods.items()
        }
        return {
            name: np.moveaxis(image, -3, -1) @ tissue / (tissue @ tissue) for name, image in images.items()
        }

    return protocol.judged(images_of, contrast, regions, seed)


def iodine_found(protocol, methods, regions, seed):
    """2 mg/mL of iodine, in its map. FBP's image is decomposed; other methods make the maps themselves."""
    edges = {3: (20, 33.2, 46, 80), 4: (20, 27, 33.2, 46, 80), 6: (20, 27, 33.2, 41, 50, 60, 80)}
    model = gr.ScannerModel.from_bins(gr.Spectrum.tube(80, {"Al": 2}), edges[protocol.channels])
    flat = protocol.photons * model.spectra.sum(axis=1) / model.spectra.sum()
    body, bones, _ = protocol.paths
    share = MG_PER_ML / 1000 / gr.materials.material("iodine").density

    def images_of(paths, rng):
        mm = {"water": (body - bones).ravel(), "bone": bones.ravel(), "iodine": share * paths.ravel()}
        scan = protocol.scan(model.line_integrals(mm).reshape(-1, *body.shape), flat, rng)
        images = {}
        for name, method in methods.items():
            maps = gr.reconstruct_materials(scan, MATERIALS, model, grid=protocol.grid, method=method)
            images[name] = maps.concentrations[..., 2, :, :]
        filtered = gr.reconstruct(scan, gr.FBP("hann"), grid=protocol.grid).image
        fractions = gr.decompose(filtered, maps.basis, noise=maps.channels.method.noise)
        return images | {"FBP": maps.basis.concentrations(fractions)[..., 2, :, :]}

    return protocol.judged(images_of, MG_PER_ML, regions, seed)
