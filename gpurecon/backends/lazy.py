"""Array arithmetic that is written once, and on a GPU takes one launch for a whole expression.

`lazy` gives a host array back as it is. For a device array it gives a formula, which takes operators, NumPy's
element-wise functions, slices and reductions. Where it meets a device array, the formula must come first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpurecon.arrays import Array, module_of


def _formula(values: Any) -> Any:
    from gpurecon.backends.cuda.formulas import Formula  # which needs CuPy

    return Formula.of(values)


def _on_host(values: Any) -> bool:
    return isinstance(values, np.ndarray) or not hasattr(values, "__dlpack_device__")


def lazy(values: Array) -> Any:
    return values if _on_host(values) else _formula(values)


def computed(values: Any) -> Array:
    return values.array() if hasattr(values, "array") else values


def assign(target: Array, values: Any) -> None:
    """`target[...] = values`."""
    if _on_host(target):
        target[...] = values
    else:
        _formula(values).write_to(target)


def update(target: Array, operation: np.ufunc, values: Any) -> None:
    """`target = operation(target, values)`, in place."""
    if _on_host(target):
        operation(target, values, out=target)
    else:
        assign(target, operation(lazy(target), values))


def _part(values: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return values[(slice(None),) * axis + (slice(start, stop),)]


def joined(parts: Sequence[Any], axis: int = 0) -> Array:
    """`np.concatenate`."""
    if _on_host(parts[0]):
        return np.concatenate(parts, axis=axis)
    shape = list(parts[0].shape)
    ends = np.cumsum([0, *(each.shape[axis] for each in parts)]).tolist()
    shape[axis] = ends[-1]
    out = module_of(parts[0]).empty(tuple(shape), np.float32)
    for each, start, stop in zip(parts, ends, ends[1:], strict=False):
        assign(_part(out, axis, start, stop), each)
    return out


def shifted(values: Any, axis: int, lags: Sequence[int]) -> list[Any]:
    """For each lag, the values that lie so much further on along `axis`. The ends are repeated."""
    if not _on_host(values):
        return [lazy(values).moved(axis, lag) for lag in lags]
    before = max(0, -min(lags))
    after = max(0, *lags)
    padded = joined(
        [*[_part(values, axis, 0, 1)] * before, values, *[_part(values, axis, -1, None)] * after], axis
    )
    return [_part(padded, axis, before + lag, before + lag + values.shape[axis]) for lag in lags]


def taken(values: Any, index: Array, axis: int = 0) -> Any:
    """The values at the places along `axis` that `index` lists. None of them may be negative."""
    if _on_host(values):
        return values[index] if axis == 0 else np.take(values, index, axis=axis)
    return lazy(values).moved(axis, places=module_of(values).asarray(index, np.int64))


def squared_norm(values: Any) -> Any:
    return np.vdot(values, values) if _on_host(values) else (lazy(values) ** 2).sum()


def medians(values: Any, usable: Any = None) -> np.ndarray:
    """On the host, for each index of the last axis: that of the `usable` values, all ≥ 0; or else 0."""
    if not _on_host(values):
        from gpurecon.backends.cuda import medians as on_device

        marked = values if usable is None else np.where(usable, values, -1)
        return on_device.medians(lazy(marked).contiguous())
    columns = (
        values[..., c] if usable is None else values[..., c][usable[..., c]] for c in range(values.shape[-1])
    )
    return np.array([float(np.median(column)) if column.size else 0.0 for column in columns])


def channel_products(values: Any) -> Array:
    """In float64, (channels, channels): the products of each two, summed over all other axes."""
    precise = computed(lazy(values).astype(np.float64).reshape(-1, values.shape[-1]))
    return precise.T @ precise
