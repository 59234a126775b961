"""The dictionary that is learned from the first image."""

from dataclasses import replace

import numpy as np

from gpurecon.arrays import Array
from gpurecon.backends.lazy import lazy
from gpurecon.dictionary import Dictionary
from gpurecon.dictionary.kcpd import k_cpd
from gpurecon.priors.patches import dense_lattice, with_gains
from gpurecon.solver import tuning
from gpurecon.solver.data_term import DataTerm


def _is_blank(image: Array) -> bool:
    space = (0, 1, 2)
    return not float((lazy(image).max(axis=space) - lazy(image).min(axis=space)).max())


def learned_dictionary(data: DataTerm, image: Array, *, atoms: int, depth: int) -> Dictionary:
    """By K-CPD on `image`, and for channels of equal RMS."""
    if _is_blank(image):
        image = data.backend.asarray(np.random.default_rng(0).random(image.shape))
    rows, columns, slices, _ = image.shape
    lattice = dense_lattice(image.shape, tuning.PATCH, depth)
    if slices > 1:
        lattice = replace(lattice, stride=tuning.STRIDE)
        examples = tuning.VOLUME_EXAMPLES
    else:
        examples = max(tuning.TRAINING_EXAMPLES, rows * columns // tuning.PIXELS_FOR_EXAMPLE)
    dictionary = k_cpd(
        data.backend,
        image,
        lattice,
        atoms=atoms,
        sparsity=tuning.TRAINING_SPARSITY,
        passes=tuning.TRAINING_PASSES,
        examples=examples,
        seed=0,
    )
    return with_gains(dictionary, data.rms_gains / data.gains)
