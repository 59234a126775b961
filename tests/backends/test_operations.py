"""Each operation against an answer that shares no code with it."""

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.agreement import disagreement
from gpurecon.backends.numba.opposites import pairs_of
from gpurecon.backends.operands import Codes, Lattice, Subset
from tests import scenes

VOLUMES = pytest.mark.parametrize("slices", [1, 5])


def schedule(penalty):
    return (2 * penalty * 1.3 ** np.arange(70)).tolist()


def coded(engine, image, lattice, dictionary, sparsity, limit):
    values, atoms = engine.asarray(image), engine.atoms(*dictionary.factors)
    moments = engine.patch_moments(values, lattice)
    return moments, atoms, engine.code_patches(values, lattice, moments, atoms, sparsity, limit)


@pytest.mark.parametrize(
    "shape",
    [
        (17, 31, 1, 1), (23, 16, 1, 3), (15, 18, 1, 8), (14, 13, 1, 13), (9, 11, 1, 20),
        (11, 19, 7, 1), (12, 9, 2, 3), (9, 10, 8, 8), (10, 8, 3, 13),
    ],
    ids=str,
)  # fmt: skip
def test_every_operation_agrees_with_numpy(tuned_backend, shape):
    errors = disagreement(get_backend(tuned_backend), [shape])
    assert {name: error for name, error in errors.items() if not error < 1e-4} == {}


@pytest.mark.parametrize(("sparsity", "limit", "depth"), [(5, None, 1), (20, 2.0, 1), (5, None, 2)])
def test_momp_picks_the_atoms_of_scikit_learns_omp(engine, sparsity, limit, depth):
    linear_model = pytest.importorskip("sklearn.linear_model")
    image, lattice = np.random.default_rng(0).random((8, 14, 3, 3)), Lattice(8, 14, 4, slices=3, depth=depth)
    dictionary = scenes.random_dictionary(150, depth=depth)
    codes = Codes(*map(to_host, coded(engine, image, lattice, dictionary, sparsity, limit or 0.0)[2]))
    axial = np.ones((150, 1)) if depth == 1 else dictionary.axial
    dense = np.einsum("ki,kj,kc,kz->ijzck", *dictionary.factors[:3], axial).reshape(-1, 150).astype(float)
    for at in np.ndindex(lattice.shape):
        layer, row, column = at
        patch = image[row : row + 4, column : column + 4, layer : layer + depth]
        patch = (patch - patch.mean(axis=(0, 1, 2))).ravel()
        stop = {"tol": limit} if limit else {"n_nonzero_coefs": sparsity}
        expected, count = linear_model.orthogonal_mp(dense, patch, **stop), codes.counts[at]
        chosen = codes.atoms[at][:count]
        assert sorted(chosen) == np.flatnonzero(expected).tolist()
        np.testing.assert_allclose(codes.weights[at][:count], expected[chosen], atol=1e-4)
        assert codes.misfit[at] == pytest.approx(np.sum((patch - dense @ expected) ** 2), rel=1e-3)


def test_a_patch_within_the_tolerance_takes_no_atom(engine):
    image = np.zeros((9, 12, 1, 3))
    image[:, 8:] = 1
    counts = to_host(coded(engine, image, Lattice(9, 12, 4), scenes.random_dictionary(), 4, 0.1)[2].counts)
    assert np.flatnonzero(counts.any(axis=(0, 1))).tolist() == [5, 6, 7]


@pytest.mark.parametrize(("stride", "shift"), [(1, 0), (2, 1), (3, 2)])
@pytest.mark.parametrize(("depth", "channels"), [(1, 2), (2, 1)])
def test_fully_coded_patches_rebuild_the_image(engine, stride, shift, depth, channels):
    image = np.random.default_rng(0).random((10, 13, 5, channels))
    lattice = Lattice(10, 13, 3, stride, shift, 0, 5, depth, shift % depth)
    dictionary = scenes.random_dictionary(90, 3, channels, depth=depth)
    moments, atoms, codes = coded(engine, image, lattice, dictionary, 18, 0.0)
    rebuilt = engine.rebuild_patches(lattice, moments.means, codes, atoms, engine.xp.ones_like(codes.misfit))
    np.testing.assert_allclose(to_host(rebuilt.target), image, atol=2e-3)
    np.testing.assert_allclose(to_host(rebuilt.weight)[..., 0], np.einsum("i,j,k", *lattice.coverage()))


@VOLUMES
@pytest.mark.parametrize("joint", [False, True])
def test_algorithm_one_lowers_its_objective_and_recovers_flat_pieces(engine, joint, slices):
    clean = np.zeros((31, 44, slices, 2))
    clean[5:20, 8:30, :3], clean[15:27, 25:40, -3:] = (1.0, 0.6), (0.4, 1.2)
    noise, penalty = (0.05, 0.02) if slices == 1 else (0.025, 0.005)  # the volume is mostly surface
    noisy = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    smooth = to_host(engine.l0_smooth(engine.asarray(noisy), penalty, schedule(penalty), joint=joint))

    def objective(u):
        edges = np.linalg.norm([u - np.roll(u, 1, axis) for axis in range(3)], axis=0) > 1e-3
        return np.sum((u - noisy) ** 2) + penalty * edges.sum()

    assert objective(smooth) < min(0.4 * objective(noisy), 1.05 * objective(clean))
    assert np.std(smooth - clean) < 0.012


@pytest.mark.parametrize(
    "shape",
    [(1, 5, 1), (7, 1, 1), (2, 2, 2), (30, 17, 1), (37, 48, 1), (77, 33, 1), (12, 19, 7), (9, 5, 16)],
    ids=str,
)
def test_one_step_of_algorithm_one_solves_equation_24(engine, shape):
    image = np.random.default_rng(0).random((*shape, 1))
    u = to_host(engine.l0_smooth(engine.asarray(image), 1e9, [3.0], joint=False, aspect=0.5)).astype(float)
    scales = enumerate((1, 1, 0.25))
    laplacian = sum(scale * (2 * u - np.roll(u, 1, axis) - np.roll(u, -1, axis)) for axis, scale in scales)
    np.testing.assert_allclose(u + 3 * laplacian, image, atol=5e-5)


@VOLUMES
def test_tv_reaches_scikit_images_minimum(engine, slices):
    from skimage.restoration import denoise_tv_chambolle

    image = np.random.default_rng(0).random((9, 12, slices, 1))
    dual = engine.xp.zeros((2 + (slices > 1), *image.shape), np.float32)
    found = to_host(engine.tv_denoise(*map(engine.asarray, (image, np.full(image.shape, 0.1))), dual, 300))
    expected = denoise_tv_chambolle(image.squeeze(), weight=0.1, eps=1e-12, max_num_iter=3000)
    np.testing.assert_allclose(found.squeeze(), expected, atol=1e-3)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_guide_divides_tvs_weight_across_an_edge(engine, axis):
    """A step between two runs of 4 voxels closes by weight / 4 on each side."""
    shape = [3, 5, 2, 2]
    shape[axis] = 8
    image, guide = np.float32(np.indices(shape)[axis] >= 4), np.zeros((3, *shape[:3]))
    guide[axis] = 3 * (np.indices(shape[:3])[axis] == 3)
    arrays = map(engine.asarray, (image, np.full(shape, 0.8), np.zeros((3, *shape))))
    found = to_host(engine.tv_denoise(*arrays, 1500, 1.0, engine.asarray(guide)))
    np.testing.assert_allclose(found, np.abs(image - 0.8 / 4 / np.hypot(1, 3)), atol=2e-3)


def test_singular_values_shrink(engine):
    image = np.random.default_rng(0).random((7, 3, 3, 5))
    left, values, right = np.linalg.svd(image.reshape(-1, 5), full_matrices=False)
    found = to_host(engine.shrink_singular_values(engine.asarray(image), 2.2))
    np.testing.assert_allclose(found.reshape(-1, 5), left * np.maximum(values - 2.2, 0) @ right, atol=1e-5)


@pytest.mark.parametrize("channels", [1, 3, 4, 6, 8])
@pytest.mark.parametrize("shape", [(9, 14), (16, 11), (1, 5)])
def test_opposite_views_share_their_weights_and_change_nothing(channels, shape):
    """Also with a view that has no opposite, one that is repeated, and one that is nearly opposite."""
    angles = np.array([10, 190, 0, 180, 90, 270, 33, 213, 393, -147, 70, 250.01, 135, 315, 100])
    geometry, rng = scenes.geometry("flat", 1, 23, angles_deg=angles, offset=1.7), np.random.default_rng(0)
    image, lines = (
        rng.random((*shape, 1, channels), np.float32),
        rng.random((15, 23, 1, channels), np.float32),
    )
    found = []
    for engine in (get_backend("numba"), get_backend("numpy")):
        rays = engine.rays(geometry, gr.Grid(shape, 1.1))
        steps = [Subset(rays, lines, lines).part(index, 2) for index in (0, 1)] + [
            (Subset(rays, lines, lines), 0.5)
        ]
        found.append(
            [
                engine.project(image, rays),
                engine.back_project(lines, rays),
                engine.back_project(lines, rays, fbp=True),
                engine.sweep(image, steps, 500 + image, 0.2),
                *engine.curvatures(1 + image[..., :1], steps),
            ]
        )
    assert len(pairs_of(rays)) < 0.7 * len(angles)
    assert max(scenes.relative_error(*pair) for pair in zip(*found, strict=True)) < 1e-5


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("rows", "steps"), [(1, 2), (5, 1), (23, 4), (41, 5), (62, 12)])
def test_several_steps_of_tv_at_once_are_the_same_steps(threads, rows, steps):
    rng, found = np.random.default_rng(rows), []
    image, threshold = (rng.random((rows, 70, 3, 4), np.float32) + low for low in (0, 0.1))
    for engine in (get_backend("numba", threads=threads), get_backend("numpy")):
        dual = np.zeros((3, *image.shape), np.float32)
        found.append([engine.tv_denoise(image, threshold, dual, steps, 0.7), dual])
    assert max(scenes.relative_error(*pair) for pair in zip(*found, strict=True)) < 1e-5
