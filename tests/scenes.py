"""Small lopsided objects whose line integrals are known exactly. They share no code with the projector."""

import numpy as np

import gpurecon as gr

BEAMS = ("flat", "curved", "parallel")
DISCS = ((0.5, -0.3, 8.0, 0.02), (3.0, 2.0, 2.2, 0.03), (-3.5, -2.5, 1.5, -0.012))  # x, y, radius, 1/mm


def geometry(beam="flat", views=36, detectors=53, span=360.0, width=24.0, **changes):
    """A detector that sees `width` mm at the axis."""
    values = {"angles_deg": np.linspace(0, span, views, endpoint=False), "detectors": detectors}
    if beam == "parallel":
        return gr.ParallelBeam(**values | {"pitch": width / detectors} | changes)
    values |= {"source_to_axis": 60.0, "source_to_detector": 100.0, "curved": beam == "curved"}
    return gr.FanBeam(**values | {"pitch": width / 0.6 / detectors} | changes)


def line_integrals(geometry, discs=DISCS):
    """(views, detectors), as the mean of four rays across each cell."""
    angle = np.radians(geometry.angles_deg)[:, None, None]
    cell = np.arange(geometry.detectors)[:, None] - (geometry.detectors - 1) / 2 + np.arange(-3, 4, 2) / 8
    u = cell * geometry.pitch + geometry.offset
    along, forward = np.exp(1j * angle), 1j * np.exp(1j * angle)
    if isinstance(geometry, gr.FanBeam):
        ratio = u / geometry.source_to_detector
        fan = ratio if geometry.curved else np.arctan(ratio)
        origin, direction = -geometry.source_to_axis * forward, forward * np.cos(fan) + along * np.sin(fan)
    else:
        origin, direction = u * along, forward
    total = 0
    for x, y, radius, value in discs:
        miss = ((x + 1j * y - origin) * np.conj(direction)).imag
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total.mean(axis=2)


def picture(grid, discs=DISCS):
    rows, columns = grid.shape
    x = ((np.arange(4 * columns) + 0.5) / 4 - columns / 2) * grid.pixel
    y = (rows / 2 - (np.arange(4 * rows)[:, None] + 0.5) / 4) * grid.pixel
    fine = sum(value * (np.hypot(x - a, y - b) < radius) for a, b, radius, value in discs)
    return fine.reshape(rows, 4, columns, 4).mean(axis=(1, 3))


def spectral(function, argument, channels):
    """Each disc fades with energy at its own rate."""
    return np.stack(
        [
            function(
                argument, [(*disc[:3], disc[3] / (1 + 0.2 * (i + 1) * c)) for i, disc in enumerate(DISCS)]
            )
            for c in range(channels)
        ]
    )


def counts(geometry, channels=3, photons=3000, seed=0):
    expected = photons * np.exp(-spectral(line_integrals, geometry, channels))
    return np.random.default_rng(seed).poisson(expected).astype(np.float32)


def noisy(channels=3, shape=(27, 22), views=20, seed=0, beam="flat"):
    """A scan, its grid and the truth: small enough for the emulator."""
    rays, grid = geometry(beam, views, 37, offset=0.3), gr.Grid(shape, 19 / min(shape))
    scan = gr.Scan.from_counts(counts(rays, channels, seed=seed), rays, 3000)
    return scan, grid, spectral(picture, grid, channels)


def random_dictionary(atoms=40, patch=4, channels=3, seed=0, depth=1):
    rng, lengths = np.random.default_rng(seed), (patch, patch, channels, depth)[: 3 + (depth > 1)]
    return gr.Dictionary(*(rng.standard_normal((atoms, length)) for length in lengths))


def relative_error(found, right):
    return np.linalg.norm(np.asarray(found, float) - right) / np.linalg.norm(right)
