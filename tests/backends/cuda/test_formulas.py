"""Formulas on the device against NumPy."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st

from gpurecon.arrays import to_host
from gpurecon.backends.lazy import assign, computed, joined, lazy, medians, shifted, taken, update

SHAPE = (5, 7, 2, 3)
RNG = np.random.default_rng(0)
OPERANDS = [
    RNG.normal(size=shape).astype(np.float32)
    for shape in (SHAPE, (7, 1, 3), (5, 1, 2, 1), (3,), (3, 2, 7, 10))
]
UNARY = [
    np.negative,
    abs,
    np.sign,
    lambda a: np.sqrt(abs(a)),
    lambda a: np.log(1 + a**2),
    lambda a: np.exp(-abs(a)),
    lambda a: (1 + abs(a)) ** -0.7,
    lambda a: 2 - a,
    lambda a: np.clip(a, -0.3, 0.8),
    lambda a: shifted(a, 0, [-2])[0],
    lambda a: a.mean(axis=-1, keepdims=True),
    lambda a: a.max(axis=0, keepdims=True),
]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    np.maximum,
    np.minimum,
    lambda a, b: a / (1 + abs(b)),
    lambda a, b: np.where((a > 0.1) | ~(b <= 0.2), a, b),
    lambda a, b: ((a >= 0.1) & (b < 0.3)).astype(np.float32) * b,
]
TREES = st.recursive(
    st.integers(0, len(OPERANDS) - 1),
    lambda inner: st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner),
    max_leaves=30,
)


@pytest.fixture(params=["small", "large"], autouse=True)
def kernels(cupy, request, monkeypatch):
    """With the kernels for arrays of either size."""
    if request.param == "large":
        monkeypatch.setattr("gpurecon.backends.cuda.large_programs.LEAST_VALUES", 1)
        monkeypatch.setattr("gpurecon.backends.cuda.medians.LEAST_ROWS_TO_SHARE", 1)


def value_of(tree, operands):
    return (
        operands[tree] if isinstance(tree, int) else tree[0](*(value_of(each, operands) for each in tree[1:]))
    )


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(tree=TREES)
def test_any_expression_gives_what_numpy_does(cupy, tree):
    host, device = ([*each[:-1], each[-1].T[1::2]] for each in (OPERANDS, list(map(cupy.asarray, OPERANDS))))
    found = to_host(value_of(tree, list(map(lazy, device))))
    np.testing.assert_allclose(found, value_of(tree, host), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("nested_on_the_right", [False, True])
def test_an_expression_too_long_for_one_program_is_split(cupy, nested_on_the_right):
    def long(a):
        total = a
        for step in range(70):
            total = a * step - total if nested_on_the_right else total - a * step
        return total

    np.testing.assert_allclose(to_host(long(lazy(cupy.asarray(OPERANDS[0])))), long(OPERANDS[0]), rtol=1e-4)


@pytest.mark.parametrize("axis", [None, 0, -1, (0, 2), (1, 2)])
@pytest.mark.parametrize("name", ["sum", "mean", "min", "max"])
def test_reductions_in_several_launches(cupy, name, axis):
    values = RNG.normal(size=(301, 3, 150)).astype(np.float32)
    values[7, 1, 9] = np.nan if name in ("min", "max") and axis else 0
    found = getattr(lazy(cupy.asarray(values)).astype(np.float64), name)(axis=axis)
    np.testing.assert_allclose(
        to_host(found), getattr(values.astype(float), name)(axis=axis), rtol=1e-9, strict=True
    )
    narrow = getattr(lazy(cupy.asarray(values)) + 3, name)(axis=axis)
    np.testing.assert_allclose(
        to_host(narrow), getattr(values.astype(float) + 3, name)(axis=axis), atol=1e-6, rtol=1e-6
    )


def test_gathering_joining_and_writing_into_views(cupy):
    def edited(values):
        update(values[1::2, :, 1], np.multiply, lazy(values[0, :, 0]) + 1)
        assign(values[0, 2:4], 7)
        return to_host(joined([computed(taken(values, np.array([6, 0, 0]), 1)), lazy(values) * 2], axis=1))

    np.testing.assert_allclose(edited(cupy.asarray(OPERANDS[0])), edited(OPERANDS[0].copy()), rtol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 33, 2500])
def test_medians_leave_out_what_is_not_usable(cupy, count):
    values = (RNG.random((count, 4)).round(2) * [1, 1e-20, 1e20, 0.1]).astype(np.float32)
    usable = (RNG.random(values.shape) < [1, 0.5, 0.9, 0]).astype(np.float32)
    right = [
        np.median(column[kept > 0]) if kept.any() else 0
        for column, kept in zip(values.T, usable.T, strict=True)
    ]
    np.testing.assert_allclose(
        medians(cupy.asarray(values), lazy(cupy.asarray(usable)) > 0), right, rtol=1e-6
    )


def test_a_host_array_is_refused(cupy):
    with pytest.raises(TypeError, match="a formula takes"):
        lazy(cupy.asarray(OPERANDS[0])) + OPERANDS[0]
