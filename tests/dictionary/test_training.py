import h5py
import numpy as np
import pytest

import gpurecon as gr
from gpurecon.backends.operands import Lattice
from gpurecon.dictionary.kcpd import k_cpd
from tests import scenes


def test_k_cpd_recovers_a_planted_dictionary(engine):
    rng = np.random.default_rng(0)
    a, b, c = scenes.random_dictionary(20, 6, 3).factors
    planted = gr.Dictionary(a - a.mean(axis=1, keepdims=True), b, c)  # patches lose their means
    dense = np.einsum("ki,kj,kc->kijc", *planted.factors)
    weights = rng.uniform(0.5, 1.5, (20, 24, 2)) * rng.choice([-1, 1], (20, 24, 2))
    tiles = np.einsum("yxs,yxsijc->yixjc", weights, dense[rng.integers(0, 20, (20, 24, 2))])
    image = tiles.reshape(120, 144, 3) + 0.005 * rng.standard_normal((120, 144, 3))
    learned = k_cpd(
        engine, engine.asarray(image[:, :, None]), Lattice(120, 144, 6, stride=6),
        atoms=24, sparsity=2, passes=12, examples=480, seed=0,
    )  # fmt: skip
    likeness = np.abs(
        np.prod([p @ q.T for p, q in zip(planted.factors, learned.factors, strict=True)], axis=0)
    )
    assert (likeness.max(axis=1) > 0.99).sum() >= 19


def test_training_follows_the_seed():
    image = scenes.noisy()[2]
    first, again, other = (gr.train_dictionary(image, atoms=30, patch=5, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert (first.atoms, first.patch, first.channels) == (30, 5, 3)


@pytest.mark.parametrize(
    ("image", "settings", "cause"),
    [
        (np.ones((2, 20, 20)), {}, "constant"),
        (np.eye(5), {}, "at least 8 rows"),
        (np.eye(20), {"atoms": 0}, "atoms"),
        (np.eye(20), {"sparsity": 99}, "sparsity"),
    ],
)
def test_bad_training_input(image, settings, cause):
    with pytest.raises(gr.InputError, match=cause):
        gr.train_dictionary(image, **settings)


def test_save_and_load(tmp_path):
    dictionary, path = scenes.random_dictionary(), tmp_path / "atoms.h5"
    dictionary.save(path)
    with pytest.raises(gr.InputError, match="exists"):
        scenes.random_dictionary(seed=1).save(path)
    assert gr.Dictionary.load(path) == dictionary
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(gr.InputError, match=r"version 99.*upgrade"):
        gr.Dictionary.load(path)
