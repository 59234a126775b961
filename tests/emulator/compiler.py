"""Building kernel sources for the CPU, and launching them on guarded copies of NumPy arrays."""

import atexit
import ctypes
import functools
import hashlib
import mmap
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CXX = shutil.which(os.environ.get("CXX", "g++"))
# Static arrays are checked by the compiler, and global ones by the guard pages below.
CHECKS = ("-fsanitize=bounds,alignment,signed-integer-overflow", "-fsanitize-undefined-trap-on-error")
FLAGS = ("-std=c++17", "-O2", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE", "-Wno-unknown-pragmas")
_GUARD = 64 * mmap.PAGESIZE
_UNTOUCHED = 0xFF


class KernelFault(RuntimeError):
    pass


@functools.cache
def _folder():
    folder = tempfile.mkdtemp(prefix="emulated-cuda-")
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


def _build(name, *arguments):
    library = _folder() / f"{name}.so"
    done = subprocess.run(
        [CXX, *FLAGS, "-shared", "-fPIC", *arguments, "-o", library],
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise KernelFault(done.stderr)
    return library


@functools.cache
def _runtime():
    return _build("runtime", HERE / "runtime.cpp")


@functools.cache
def load(code):
    name = hashlib.sha256(code.encode()).hexdigest()[:16]
    kernels = re.findall(r'extern "C" __global__ void __launch_bounds__\(.*\)\n(\w+)\(', code)
    path = _folder() / f"{name}.cpp"
    path.write_text(code + "".join(f"\nEMULATOR_EXPORT({kernel})" for kernel in kernels))
    return ctypes.CDLL(str(_build(name, *CHECKS, "-include", HERE / "device.h", path, _runtime())))


@functools.cache
def signature(code, name):
    function = getattr(load(code), f"signature_of_{name}")
    function.restype = ctypes.c_char_p
    return re.findall("..", function().decode())


def struct_bytes(code, name):
    return getattr(load(code), f"struct_bytes_of_{name}")()


class _Guarded:
    """A copy of an array between two unreadable regions, tight against the one that `at_end` names."""

    def __init__(self, array, at_end):
        span = -(-max(array.nbytes, 1) // mmap.PAGESIZE) * mmap.PAGESIZE
        memory = np.frombuffer(mmap.mmap(-1, span + 2 * _GUARD), np.uint8)
        for start in (0, _GUARD + span):
            if ctypes.CDLL(None).mprotect(
                ctypes.c_void_p(memory.ctypes.data + start), ctypes.c_size_t(_GUARD), 0
            ):
                raise OSError("mprotect failed")
        inside = memory[_GUARD : _GUARD + span]
        inside[:] = _UNTOUCHED
        cut = span - array.nbytes if at_end else array.nbytes
        self.slack, data = (inside[:cut], inside[cut:]) if at_end else (inside[cut:], inside[:cut])
        self.values = data.view(array.dtype).reshape(array.shape)
        self.values[...] = array


def launch(code, name, grid, block, arguments, seed):
    """`arguments` are NumPy arrays and scalars of the right types. Addresses in a struct get no guards."""
    copies = {i: _Guarded(a, (seed + i) % 2) for i, a in enumerate(arguments) if isinstance(a, np.ndarray)}
    cells = [
        np.array(copies[i].values.ctypes.data, np.uintp) if i in copies else np.array(value)
        for i, value in enumerate(arguments)
    ]
    function = getattr(load(code), f"launch_{name}")
    function.restype = ctypes.c_char_p
    error = function(
        (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells)),
        (ctypes.c_uint * 6)(*grid, *block),
        ctypes.c_uint(seed),
    )
    if error:
        raise KernelFault(f"{name}: {error.decode()}")
    for (index, copy), access in ((pair, signature(code, name)[pair[0]][0]) for pair in copies.items()):
        if (copy.slack != _UNTOUCHED).any():
            raise KernelFault(f"{name}: wrote outside argument {index}")
        if access == "w":
            arguments[index][...] = copy.values
