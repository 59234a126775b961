"""Compiling kernels as CuPy would, on a machine that may have no GPU."""

import re
from typing import NamedTuple

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


class Usage(NamedTuple):
    registers: int
    shared_bytes: int
    spilled_bytes: int
    stack_bytes: int


def variants(channels, patches=((6, 1), (8, 1), (6, 4))):
    """Each kernel file, with each set of definitions that the backend gives it."""
    from gpurecon.backends.cuda.patches import tile

    own = {"CHANNELS": channels}
    yield from ((file, own) for file in ("projector", "cone", "warp", "low_rank"))
    yield from (("l0", {"CHANNELS": 1, "AXES": axes}) for axes in (2, 3))
    yield from (
        (file, own | {"PATCH": patch, "DEPTH": depth})
        for patch, depth in patches
        for file in ("patches", "refit")
    )
    yield from (("correlate", own | tile(*block)) for block in patches)
    yield from (("pursue", {"CHANNELS": 1, "SLOTS": slots}) for slots in (16, 32))
    plain = ("surrogate", "spectral", "tv", "formulas", "large_formulas", "medians", "rings")
    yield from ((file, {"CHANNELS": 1}) for file in plain)


def _compiled(file, defines, architecture):
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc

    from gpurecon.backends.cuda.launch import OPTIONS, source

    added_by_cupy = ("-ftz=true", "--device-as-default-execution-space", f"-arch=sm_{architecture}")
    program = nvrtc.createProgram(source(file, defines), f"{file}.cu", (), ())
    try:
        nvrtc.compileProgram(
            program, (*assemble_cupy_compiler_options(OPTIONS), *added_by_cupy, "--ptxas-options=-v")
        )
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    return nvrtc, program


def compile_for(file, defines, architecture):
    """What each kernel in the file uses."""
    nvrtc, program = _compiled(file, defines, architecture)
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    assert "warning" not in log, log

    def number(label, text):
        return int((re.findall(rf"(\d+) {label}", text) or [0])[0])

    labels = ("registers", "bytes smem", "bytes spill stores", "bytes stack frame")
    parts = log.split("Compiling entry function '")[1:]
    return {part.partition("'")[0]: Usage(*(number(label, part) for label in labels)) for part in parts}
