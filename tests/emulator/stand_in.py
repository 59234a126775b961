"""A strict stand-in for the part of CuPy that gpurecon uses. A name that is not here is an error."""

import contextlib
import math
import sys
import types
from importlib.machinery import ModuleSpec

import numpy as np

from tests.emulator import compiler
from tests.emulator.arrays import (
    CUDARuntimeError,
    Machine,
    OutOfMemoryError,
    check_alive,
    machine,
    ndarray,
    on_device,
    unwrap,
    wrap,
)

_FORWARD, _INVERSE = -1, 1
_MOST_BLOCKS, _MOST_THREADS = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
_ELEMENTWISE = (
    "abs",
    "arctan2",
    "clip",
    "exp",
    "floor",
    "isfinite",
    "log",
    "maximum",
    "minimum",
    "sign",
    "sqrt",
    "where",
)
_SHAPED = (
    "concatenate",
    "median",
    "ones",
    "ones_like",
    "roll",
    "stack",
    "take",
    "vdot",
    "zeros",
    "zeros_like",
)


class RawKernel:
    compiled = set()  # noqa: RUF012  (every source seen, for the test that compiles them with NVRTC)

    def __init__(self, code, name, options=()):
        self.code, self.name = code, name
        self.compiled.add(code)

    def __call__(self, grid, block, args):
        grid, block = ((*sizes, 1, 1)[:3] for sizes in (grid, block))
        sizes = zip((*grid, *block), (*_MOST_BLOCKS, *_MOST_THREADS), strict=True)
        if (
            not all(type(size) is int and 1 <= size <= most for size, most in sizes)
            or math.prod(block) > 1024
        ):
            raise ValueError(f"{self.name}: cannot launch a grid of {grid} and blocks of {block}")
        wanted = compiler.signature(self.code, self.name)
        args = [
            a[0] if isinstance(a, np.ndarray) and a.shape == (1,) and a.dtype.kind == "V" else a for a in args
        ]
        if sum(a.nbytes for a in args if isinstance(a, np.void)) != compiler.struct_bytes(
            self.code, self.name
        ):
            raise TypeError(f"{self.name}: a struct has the wrong size")
        for index, ((access, kind), value) in enumerate(zip(wanted, args, strict=True)):
            if not isinstance(value, np.generic if access == "v" else ndarray) or value.dtype.char != kind:
                raise TypeError(f"{self.name}: argument {index} must be {access}{kind}, got {value!r}")
            if access != "v" and not value.flags.c_contiguous:
                raise ValueError(f"{self.name}: argument {index} is not contiguous")
            others = (a for i, a in enumerate(args) if i != index and isinstance(a, ndarray))
            if access == "w" and any(np.may_share_memory(value.values, a.values) for a in others):
                raise ValueError(f"{self.name}: argument {index} is written, and overlaps another")
        check_alive()
        machine.seed += 1
        machine.launches[self.name] += 1
        compiler.launch(self.code, self.name, grid, block, unwrap(args), machine.seed)


class PlanNd:
    """Unnormalised, and the inverse destroys its input, as in cuFFT. It has a work area of its size."""

    def __init__(self, like, shape, forward):
        self._layout, self._shape, self._forward = (like.shape, like.dtype), shape, forward
        self._device, self._work_area = machine.current, empty(like.shape, like.dtype)

    def fft(self, a, out, direction):
        source, target = unwrap((a, out))
        assert (a.shape, a.dtype) == self._layout and self._device == machine.current
        assert source.flags.c_contiguous and target.flags.c_contiguous
        assert direction == (_FORWARD if self._forward else _INVERSE)
        axes = range(1, source.ndim)
        if self._forward:
            result = np.fft.rfftn(source, axes=axes)
        else:
            result = np.fft.irfftn(source, self._shape, axes, norm="forward")
        assert (result.shape, result.dtype) == (out.shape, out.dtype)
        target[...] = result
        if not self._forward:
            source[...] = np.nan
        machine.launches["cuFFT"] += 1


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    assert axes == tuple(range(1, a.ndim)) and a.ndim in (2, 3, 4)
    assert a.dtype == {"R2C": np.float32, "C2R": np.complex64}[value_type]
    machine.events["plan"] += 1
    return PlanNd(a, shape or (*a.shape[1:-1], 2 * a.shape[-1] - 2), value_type == "R2C")


def _set_device(device):
    machine.current = device
    machine.contexts.add(device)


class Device:
    def __init__(self, device):
        if not 0 <= device < machine.devices:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self.id = device

    def __enter__(self):
        self._before = machine.current
        _set_device(self.id)
        return self

    def __exit__(self, *_):
        _set_device(self._before)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return wrap(np.asarray(unwrap(a), dtype, order))
    machine.events["to device"] += 1
    return wrap(np.array(a, dtype, order=order or "K"))


def empty(shape, dtype):
    """Filled with NaN or −1, so that reading what was never written shows."""
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0xFF
    return wrap(values)


def from_dlpack(x):
    if x.__dlpack_device__() != (2, machine.current):
        raise TypeError("from_dlpack takes only memory on the current device")
    return x.__dlpack__()


def _memory_info():
    check_alive()
    machine.events["wait"] += 1
    return machine.capacity - machine.in_use, machine.capacity


def _module(name, **members):
    module = types.ModuleType(name)
    module.__dict__.update(members, __path__=[], __spec__=ModuleSpec(name, None))
    return module


def modules():
    runtime = _module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: machine.devices,
        getDevice=lambda: machine.current,
        getDeviceProperties=lambda _: {
            "name": b"emulated",
            "major": 8,
            "minor": 0,
            "totalGlobalMem": machine.capacity,
        },
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
        memGetInfo=_memory_info,
        setDevice=_set_device,
        CUDARuntimeError=CUDARuntimeError,
    )
    cufft = _module("cupy.cuda.cufft", CUFFT_FORWARD=_FORWARD, CUFFT_INVERSE=_INVERSE, PlanNd=PlanNd)
    memory = _module("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError)
    cuda = _module("cupy.cuda", runtime=runtime, cufft=cufft, memory=memory, Device=Device)
    pool = types.SimpleNamespace(
        free_bytes=lambda: 0,
        get_limit=lambda: machine.limit,
        used_bytes=lambda: machine.in_use,
        free_all_blocks=lambda: machine.events.update(["release"]),
    )
    cupy = _module(
        "cupy",
        **{name: on_device(getattr(np, name)) for name in _ELEMENTWISE},
        **{name: on_device(getattr(np, name), ("axis", "keepdims")) for name in _SHAPED},
        __version__="stand-in", cuda=cuda, ndarray=ndarray, RawKernel=RawKernel, asarray=asarray,
        empty=empty, empty_like=lambda a: empty(a.shape, a.dtype), from_dlpack=from_dlpack,
        ascontiguousarray=on_device(np.ascontiguousarray, ("dtype",)),
        get_default_memory_pool=lambda: pool,
    )  # fmt: skip
    extras = [_module("cupyx"), _module("cupyx.scipy"), _module("cupyx.scipy.fft", get_fft_plan=get_fft_plan)]
    return {module.__name__: module for module in (cupy, cuda, runtime, cufft, memory, *extras)}


def _take_out_cuda_modules():
    names = [name for name in sys.modules if name.startswith(("cupy", "gpurecon.backends.cuda"))]
    return {name: sys.modules.pop(name) for name in names}


@contextlib.contextmanager
def installed():
    """Inside, `import cupy` gives the stand-in, and gpurecon's CUDA modules are imported against it."""
    real = _take_out_cuda_modules()
    sys.modules.update(modules())
    vars(machine).update(vars(Machine(in_use=machine.in_use)))
    try:
        yield machine
    finally:
        _take_out_cuda_modules()
        sys.modules.update(real)
