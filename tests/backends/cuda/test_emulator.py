"""The emulated tests can fail: faults planted in the kernels are caught, and misuse of CuPy is refused."""

import numpy as np
import pytest

from gpurecon.backends import get_backend
from gpurecon.backends.agreement import TOLERANCE, disagreement
from tests.emulator.compiler import KernelFault

pytestmark = pytest.mark.emulated

FAULTS = {
    "block barrier removed": ("projector", "__syncthreads();  // the sums are", "//"),
    "warp barrier removed": ("pursue", "__syncwarp();  // before the next search", "//"),
    "write one past the end": ("surrogate", "at >= size", "at > size"),
    "read one before the start": ("tv", "if (row > 0)", "if (row >= 0)"),
    "loop one short": ("patches", "k < count; ++k", "k < count - 1; ++k"),
    "shared array overrun": ("correlate", "slot < TILE; slot", "slot <= TILE; slot"),
    "sign flipped in Eq. 24": ("l0", "+ tau * divergence", "- tau * divergence"),
    "sign flipped in the geometry": ("projector", "(y * cosine - x * sine)", "(y * cosine + x * sine)"),
    "sign flipped in the roll": (
        "cone",
        "row_centre + cone.tilt * shadow.middle",
        "row_centre - cone.tilt * shadow.middle",
    ),
    "barrier removed in the medians": ("medians", "__syncthreads();  // the tallies", "//"),
    "a digit too high": ("medians", "sums[digit + 1] <= rank", "sums[digit] <= rank"),
    "the stack is not read back": ("large_formulas", "under[k] = stack[depth][k]", "under[k] = 0.f"),
    "a view left out of the list": ("cone", "turn <= turns", "turn < turns"),
    "barrier removed in the refit": ("refit", "__syncthreads();  // and so is", "//"),
    "a partial sum left out": ("formulas", "other < before; other", "other < before - 1; other"),
    "one slice too many": ("cone", "(float)(count - TAPS)", "(float)(count - TAPS + 1)"),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(machine, monkeypatch, fault):
    from gpurecon.backends.cuda import launch

    (target, right, wrong), source = FAULTS[fault], launch.source
    assert source(target, {}).count(right) == 1
    monkeypatch.setattr(
        launch, "source", lambda file, defines: source(file, defines).replace(right, wrong, file == target)
    )
    shape = (11, 9, 4, 3)
    try:
        caught = not all(error <= TOLERANCE for error in disagreement(get_backend("cuda"), [shape]).values())
    except KernelFault as error:
        caught = "error:" not in str(error)  # a fault that does not compile would prove nothing
    assert caught


def test_host_and_device_do_not_mix(machine):
    import cupy

    device = cupy.asarray(np.ones(3))
    for mistake in (lambda: device * np.ones(3), lambda: np.ones(3) + device, lambda: np.asarray(device)):
        with pytest.raises(TypeError):
            mistake()
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="on device 0"):
        device + 1


def test_launches_are_checked(machine):
    import cupy

    from gpurecon.backends.cuda.launch import by_value, source

    kernel = cupy.RawKernel(source("rings", {"CHANNELS": 1}), "excess_in_row")
    plane, two = cupy.ones((2, 2), np.float32), np.int32(2)
    rest = np.int32(3), np.int64(4), plane.copy()
    kernel((1,), (32,), (plane, two, *rest))
    for grid, block, arguments, cause in [
        ((1,), (32,), (plane, 2, *rest), "argument 1"),
        ((1,), (32,), (plane.astype(float), two, *rest), "argument 0"),
        ((1,), (32,), (plane.get(), two, *rest), "argument 0"),
        ((1,), (32,), (by_value(b"four"), two, *rest), "wrong size"),
        ((1,), (32,), (plane.T, two, *rest), "not contiguous"),
        ((1,), (32,), (plane, two), "shorter"),
        ((1, 70_000), (32,), (plane, two, *rest), "cannot launch"),
        ((1,), (64, 32), (plane, two, *rest), "cannot launch"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            kernel(grid, block, arguments)
