"""Ellipsoids whose line integrals in a cone are known exactly. They share no code with the projector."""

import numpy as np

import gpurecon as gr

# Centre, half-axes, 1/mm. The first is longer than any beam here.
LONG = (((0.5, -0.3, 1.0), (8.0, 7.0, 60.0), 0.02),)
INSERTS = (((3.0, 2.0, 1.5), (2.2, 1.8, 2.0), 0.03), ((-3.5, -2.5, -2.0), (1.5, 2.0, 1.6), -0.012))
BODY = LONG + INSERTS


def cone(views=36, detectors=53, rows=24, span=360.0, width=24.0, feed=0.0, **changes):
    """A detector that sees `width` mm at the axis. `feed` is a helix's rise over the whole span."""
    values = {
        "angles_deg": np.linspace(0, span, views, endpoint=False), "detectors": detectors, "rows": rows,
        "pitch": width / 0.6 / detectors, "source_to_axis": 60.0, "source_to_detector": 100.0,
        "heights": np.linspace(-feed / 2, feed / 2, views) if feed else None,
    }  # fmt: skip
    return gr.ConeBeam(**values | changes)


def line_integrals(geometry, solids=BODY, samples=2):
    """(rows, views, detectors), as the mean of samples² rays through each cell."""
    g, roll = geometry, np.radians(geometry.roll_deg)
    angle, distance = np.radians(g.angles_deg)[:, None], g.source_to_detector
    along, forward = np.exp(1j * angle), 1j * np.exp(1j * angle)
    source, height = -g.source_to_axis * forward, 0 * angle if g.heights is None else g.heights[:, None]
    total = 0
    for du, dv in (np.array(list(np.ndindex(samples, samples))) + 0.5) / samples - 0.5:
        u = (np.arange(g.detectors) - (g.detectors - 1) / 2 + du) * g.pitch + g.offset
        v = ((np.arange(g.rows) - (g.rows - 1) / 2 + dv) * g.row_pitch + g.row_offset)[:, None, None]
        across, up = u * np.cos(roll) - v * np.sin(roll), u * np.sin(roll) + v * np.cos(roll)
        if g.curved:
            ray = distance * (forward * np.cos(across / distance) + along * np.sin(across / distance))
        else:
            ray = distance * forward + across * along
        for (x, y, z), (a, b, c), value in solids:
            p = (source.real - x) / a, (source.imag - y) / b, (height - z) / c
            d = ray.real / a, ray.imag / b, up / c
            dd, pd, pp = (sum(i * j for i, j in zip(m, n, strict=True)) for m, n in ((d, d), (p, d), (p, p)))
            total = total + value * 2 * np.sqrt(np.maximum(pd**2 - dd * (pp - 1), 0)) / dd * np.hypot(
                abs(ray), up
            )
    return total / samples**2


def picture(grid, solids=BODY, samples=3):
    """(slices, rows, columns)."""
    sizes, steps = (grid.slices, *grid.shape), (grid.slice_spacing or grid.pixel, -grid.pixel, grid.pixel)
    z, y, x = np.ix_(
        *(((np.arange(samples * n) + 0.5) / samples - n / 2) * d for n, d in zip(sizes, steps, strict=True))
    )
    fine = sum(
        value * (((x - i) / a) ** 2 + ((y - j) / b) ** 2 + ((z + grid.height - k) / c) ** 2 < 1)
        for (i, j, k), (a, b, c), value in solids
    )
    return fine.reshape(sizes[0], samples, sizes[1], samples, sizes[2], samples).mean(axis=(1, 3, 5))


def spectral(function, argument, channels, solids=BODY):
    """Each solid fades with energy at its own rate."""
    faded = (
        [(*s[:2], s[2] / (1 + 0.2 * (i + 1) * c)) for i, s in enumerate(solids)] for c in range(channels)
    )
    return np.stack([function(argument, each) for each in faded], axis=1)


def counts(geometry, channels=3, photons=3000, seed=0, solids=BODY):
    expected = photons * np.exp(-spectral(line_integrals, geometry, channels, solids))
    return np.random.default_rng(seed).poisson(expected).astype(np.float32)


def noisy(channels=3, views=20, **changes):
    """A scan, its grid and the truth: small enough for the emulator."""
    geometry = cone(**{"views": views, "detectors": 25, "rows": 9, "offset": 0.3, "roll_deg": 2} | changes)
    grid = gr.Grid((19, 18), 1.0, 7)
    scan = gr.Scan.from_counts(counts(geometry, channels), geometry, 3000)
    return scan, grid, spectral(picture, grid, channels)


def chords(vectors, detectors, rows, solids=BODY, samples=2):
    """As `line_integrals`, for any vectors."""
    source, middle, step, row_step = np.reshape(vectors, (-1, 1, 4, 3)).transpose(2, 0, 1, 3)
    total = 0
    for du, dv in (np.array(list(np.ndindex(samples, samples))) + 0.5) / samples - 0.5:
        u = (np.arange(detectors) - (detectors - 1) / 2 + du)[:, None]
        v = (np.arange(rows) - (rows - 1) / 2 + dv)[:, None, None, None]
        ray = middle + u * step + v * row_step - source
        for centre, axes, value in solids:
            p, d = (source - centre) / axes, ray / axes
            dd, pd, pp = ((m * n).sum(axis=-1) for m, n in ((d, d), (p, d), (p, p)))
            inside = np.sqrt(np.maximum(pd**2 - dd * (pp - 1), 0))
            total = total + value * 2 * inside / dd * np.linalg.norm(ray, axis=-1)
    return total / samples**2


def circle_vectors(views, pitch, to_axis=60.0, to_detector=100.0, lean_deg=0.0, span=360.0):
    """The axis's top leans away from the source."""
    from scipy.spatial.transform import Rotation

    first = [[0, -to_axis, 0], [0, to_detector - to_axis, 0], [pitch, 0, 0], [0, 0, pitch]]
    angles = np.linspace(0, span, views, endpoint=False)
    turns = [Rotation.from_euler("xz", [lean_deg, angle], degrees=True) for angle in angles]
    return np.array([turn.apply(first) for turn in turns]).reshape(-1, 12)


def shaken(vectors, seed=0, mm=1.0, degrees=8.0):
    """Source and detector are off at random in each view, and the detector is turned about each axis."""
    from scipy.spatial.transform import Rotation

    rng, frames = np.random.default_rng(seed), np.array(vectors).reshape(-1, 4, 3)
    frames[:, :2] += rng.normal(0, mm, (len(frames), 2, 3))
    for frame in frames:
        turn = Rotation.from_euler("xyz", rng.uniform(-degrees, degrees, 3), degrees=True)
        frame[2:] = turn.apply(frame[2:])
    return frames.reshape(-1, 12)
