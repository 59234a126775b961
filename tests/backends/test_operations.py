"""Each operation against an answer that shares no code with it."""

import numpy as np
import pytest

from gpurecon.arrays import to_host
from gpurecon.backends import get_backend
from gpurecon.backends.agreement import disagreement
from gpurecon.backends.operands import Codes, Lattice
from tests import scenes


def schedule(penalty):
    return (2 * penalty * 1.3 ** np.arange(70)).tolist()


def coded(engine, image, lattice, dictionary, sparsity, limit):
    values, atoms = engine.asarray(image), engine.atoms(*dictionary.factors)
    moments = engine.patch_moments(values, lattice)
    return moments, atoms, engine.code_patches(values, lattice, moments, atoms, sparsity, limit)


@pytest.mark.parametrize(
    ("channels", "shape"), [(1, (17, 31)), (3, (23, 16)), (8, (15, 18)), (13, (14, 13)), (20, (9, 11))]
)
def test_every_operation_agrees_with_numpy(tuned_backend, channels, shape):
    errors = disagreement(get_backend(tuned_backend), (channels,), shape)
    assert {name: error for name, error in errors.items() if not error < 1e-4} == {}


@pytest.mark.parametrize(("sparsity", "limit"), [(5, None), (20, 2.0)])
def test_momp_picks_the_atoms_of_scikit_learns_omp(engine, sparsity, limit):
    linear_model = pytest.importorskip("sklearn.linear_model")
    image, lattice = np.random.default_rng(0).random((11, 14, 3)), Lattice(11, 14, 4)
    dictionary = scenes.random_dictionary(150)
    codes = Codes(*map(to_host, coded(engine, image, lattice, dictionary, sparsity, limit or 0.0)[2]))
    dense = np.einsum("ki,kj,kc->ijck", *dictionary.factors).reshape(48, -1).astype(float)
    for row, column in np.ndindex(lattice.shape):
        patch = image[row : row + 4, column : column + 4]
        patch = (patch - patch.mean(axis=(0, 1))).ravel()
        stop = {"tol": limit} if limit else {"n_nonzero_coefs": sparsity}
        expected, count = linear_model.orthogonal_mp(dense, patch, **stop), codes.counts[row, column]
        chosen = codes.atoms[row, column, :count]
        assert sorted(chosen) == np.flatnonzero(expected).tolist()
        np.testing.assert_allclose(codes.weights[row, column, :count], expected[chosen], atol=1e-4)
        assert codes.misfit[row, column] == pytest.approx(np.sum((patch - dense @ expected) ** 2), rel=1e-3)


def test_a_patch_within_the_tolerance_takes_no_atom(engine):
    image = np.zeros((9, 12, 3))
    image[:, 8:] = 1
    counts = to_host(coded(engine, image, Lattice(9, 12, 4), scenes.random_dictionary(), 4, 0.1)[2].counts)
    assert np.flatnonzero(counts.any(axis=0)).tolist() == [5, 6, 7]


@pytest.mark.parametrize(("stride", "shift"), [(1, 0), (2, 1), (3, 2)])
def test_fully_coded_patches_rebuild_the_image(engine, stride, shift):
    image, lattice = np.random.default_rng(0).random((10, 13, 2)), Lattice(10, 13, 3, stride, shift, 0)
    moments, atoms, codes = coded(engine, image, lattice, scenes.random_dictionary(90, 3, 2), 18, 0.0)
    rebuilt = engine.rebuild_patches(lattice, moments.means, codes, atoms, engine.xp.ones_like(codes.misfit))
    np.testing.assert_allclose(to_host(rebuilt.target), image, atol=2e-3)
    np.testing.assert_allclose(to_host(rebuilt.weight), 1, rtol=1e-6)


@pytest.mark.parametrize("joint", [False, True])
def test_algorithm_one_lowers_its_objective_and_recovers_flat_pieces(engine, joint):
    clean = np.zeros((31, 44, 2))
    clean[5:20, 8:30], clean[15:27, 25:40] = (1.0, 0.6), (0.4, 1.2)
    noisy = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    smooth = to_host(engine.l0_smooth(engine.asarray(noisy), 0.02, schedule(0.02), joint=joint))

    def objective(u):
        edges = np.hypot(u - np.roll(u, 1, 0), u - np.roll(u, 1, 1)) > 1e-3
        return np.sum((u - noisy) ** 2) + 0.02 * edges.sum()

    assert objective(smooth) < min(0.4 * objective(noisy), 1.05 * objective(clean))
    assert np.std(smooth - clean) < 0.012


@pytest.mark.parametrize("shape", [(1, 5), (7, 1), (2, 2), (30, 17), (37, 48), (77, 33)])
def test_one_step_of_algorithm_one_solves_equation_24(engine, shape):
    image = np.random.default_rng(0).random((*shape, 1))
    smooth = to_host(engine.l0_smooth(engine.asarray(image), 1e9, [3.0], joint=False)).astype(float)
    laplacian = 4 * smooth - sum(np.roll(smooth, step, axis) for step in (1, -1) for axis in (0, 1))
    np.testing.assert_allclose(smooth + 3 * laplacian, image, atol=5e-5)


def test_tv_reaches_scikit_images_minimum(engine):
    from skimage.restoration import denoise_tv_chambolle

    image = np.random.default_rng(0).random((9, 12, 1))
    reach, dual = engine.asarray(np.full(image.shape, 0.1)), engine.xp.zeros((2, *image.shape), np.float32)
    found = to_host(engine.tv_denoise(engine.asarray(image), reach, dual, 300))
    expected = denoise_tv_chambolle(image[..., 0], weight=0.1, eps=1e-12, max_num_iter=3000)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-3)


def test_singular_values_shrink(engine):
    image = np.random.default_rng(0).random((7, 9, 5))
    left, values, right = np.linalg.svd(image.reshape(-1, 5), full_matrices=False)
    found = to_host(engine.shrink_singular_values(engine.asarray(image), 2.2))
    np.testing.assert_allclose(found.reshape(-1, 5), left * np.maximum(values - 2.2, 0) @ right, atol=1e-5)
