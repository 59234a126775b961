"""A small scan with exact line integrals, and the faults that real scanners add to it."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

import gpurecon as gr
from tests import scenes, solids

PHOTONS = 5000.0
DISCS = ((0.5, -0.3, 9.0, 0.07), (3.5, 2.0, 2.2, 0.09), (-3.5, -2.5, 2.6, -0.045), (-1.0, 5.0, 1.2, 0.03))
SOLIDS = tuple(((x, y, 0.3 * x), (r, 0.9 * r, 60.0 if r > 5 else r), value) for x, y, r, value in DISCS)


@dataclass
class Trial:
    """Arrays are (rows, channels, views, cells), with one row for a fan."""

    cone: bool = False
    seed: int = 0
    angles: np.ndarray = field(default_factory=lambda: np.arange(90) * 4.0)
    size: float = 1.0  # of the object
    flux: np.ndarray | float = 1.0
    gains: np.ndarray | float = 1.0
    later: tuple = ()  # functions of the counts and the flat, which they change
    extra: tuple = ()  # discs

    @property
    def geometry(self):
        if self.cone:
            return solids.cone(1, 64, 10, angles_deg=self.angles, offset=0.4)
        return scenes.geometry("flat", 1, 64, angles_deg=self.angles, offset=0.4)

    @property
    def grid(self):
        return gr.Grid(60, 0.39, 4 if self.cone else None)

    def _object(self):
        k = self.size
        if self.cone:
            rods = tuple(((x, y, 0), (r, r, 60.0), value) for x, y, r, value in self.extra)
            return [(np.multiply(c, k), np.multiply(r, k), value / k) for c, r, value in SOLIDS + rods]
        return [(k * x, k * y, k * r, value / k) for x, y, r, value in DISCS + self.extra]

    def _spectral(self, name, argument):
        function = getattr(solids if self.cone else scenes, name)
        faded = (
            [(*s[:-1], s[-1] / (1 + 0.1 * (i + 2) * c)) for i, s in enumerate(self._object())]
            for c in range(3)
        )
        return np.stack([function(argument, each) for each in faded], axis=-3)

    def counts(self):
        lines = self._spectral("line_integrals", self.geometry)
        expected = PHOTONS * self.flux * self.gains * np.exp(-lines if self.cone else -lines[None])
        counts = np.random.default_rng(self.seed).poisson(expected).astype(np.float32)
        flat = np.full((*counts.shape[:2], 1, 64), PHOTONS, np.float32)
        for change in self.later:
            change(counts, flat)
        return (counts, flat) if self.cone else (counts[0], flat[0])

    def scan(self, **settings):
        counts, flat = self.counts()
        return gr.Scan.from_counts(counts, self.geometry, flat, **settings)

    def error(self, image):
        inside = np.hypot(*(np.indices((60, 60)) - 29.5)) < 29
        return scenes.relative_error(image[..., inside], self._spectral("picture", self.grid)[..., inside])

    def run(self, method=None, scan=None):
        """The image's error, and the warnings as one text."""
        with warnings.catch_warnings(record=True, action="always", category=gr.InputWarning) as said:
            image = gr.reconstruct(scan or self.scan(), method, grid=self.grid).image
        return self.error(image), "\n".join(
            str(each.message) for each in said if each.category is gr.InputWarning
        )


def _then(trial, change):
    return replace(trial, later=(*trial.later, change))


def strays(trial, rng):
    width, height, seed = rng.integers(1, 4), rng.uniform(0.15, 3), rng.integers(99)

    def hit(counts, _):
        struck = np.random.default_rng(seed).random(counts.shape) < 0.003
        counts += height * PHOTONS * sum(np.roll(struck, shift, -1) for shift in range(width))

    return _then(trial, hit)


def dropouts(trial, rng):
    share, seed = rng.uniform(0, 0.6), rng.integers(99)

    def drop(counts, _):
        counts[np.random.default_rng(seed).random(counts.shape) < 0.003] *= share

    return _then(trial, drop)


def dead_region(trial, rng):
    first, width, value = rng.integers(4, 48), rng.integers(1, 12), rng.choice([0, 700, 65535])
    in_flat, rows = rng.random() < 0.5, slice(3, 6) if trial.cone and rng.random() < 0.5 else slice(None)

    def kill(counts, flat):
        for values in (counts, flat)[: 1 + in_flat]:
            values[rows, ..., first : first + width] = value

    return _then(trial, kill)


def blank_views(trial, rng):
    first, count, level = rng.integers(60), rng.integers(1, 4), rng.choice([0, 3, PHOTONS])

    def blank(counts, _):
        counts[:, :, first : first + count] = np.random.default_rng(0).poisson(level, (count, 64))

    return _then(trial, blank)


def changing_flux(trial, rng):
    time = np.linspace(0, 1, 90)
    shapes = (-time, np.cos(9 * time), rng.standard_normal(90) / 4, time > 0.4, 1 + 0 * time)
    return replace(trial, flux=1 + rng.uniform(0.05, 0.3) * shapes[rng.integers(5)][:, None])


def rings(trial, rng):
    errors = rng.standard_normal((10 if trial.cone else 1, 3, 1, 64))
    few = 0.06 * errors * (rng.random(errors.shape) < 0.08)
    return replace(trial, gains=np.exp(few if rng.random() < 0.4 else rng.uniform(0.005, 0.03) * errors))


def clustered_angles(trial, rng):
    repeats, gated = (
        np.repeat(np.arange(45) * 8.0, 2),
        np.add.outer(np.arange(6) * 60.0, np.arange(15) * 2).ravel(),
    )
    return replace(trial, angles=(repeats if rng.random() < 0.5 else gated) + rng.normal(0, 0.005, 90))


def truncation(trial, rng):
    return replace(trial, size=rng.uniform(1.35, 1.8))


# Each fault, and the words by which a warning names it.
FAULTS = {
    strays: "stray",
    dropouts: "stray|dead",
    dead_region: "dead",
    blank_views: "views",
    changing_flux: "flux|flat",
    rings: "rings",
    clustered_angles: "angles",
    truncation: "wider",
}


def with_faults(seed, count, cone=False):
    """A trial with so many faults, and those."""
    rng, trial = np.random.default_rng(seed), Trial(cone, seed)
    chosen = [list(FAULTS)[index] for index in sorted(rng.choice(len(FAULTS), count, replace=False))]
    for fault in chosen:
        trial = fault(trial, rng)
    return trial, chosen
