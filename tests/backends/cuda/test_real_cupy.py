"""What the real CuPy and NVRTC can say with no device."""

import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest

import gpurecon as gr
from tests import nvrtc
from tests.emulator import arrays, stand_in


@pytest.fixture
def real():
    return pytest.importorskip("cupy", reason='CuPy is not installed; add the "nvrtc" extra')


def compiled(real, channels, architecture, *patches):
    if architecture not in real.cuda.nvrtc.getSupportedArchs():
        pytest.skip(f"this NVRTC cannot build for sm_{architecture}")
    return {
        (name, *defines.values()): usage
        for file, defines in nvrtc.variants(channels, *patches)
        for name, usage in nvrtc.compile_for(file, defines, architecture).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "architecture"),
    [(8, 75), (8, 120), (32, 80), (128, 90)]
    + [
        pytest.param(*pair, marks=pytest.mark.thorough)
        for pair in [
            *((8, each) for each in nvrtc.ARCHITECTURES[1:-1]),
            (13, 75),
            (13, 120),
            (32, 100),
            (128, 80),
        ]
    ],
)
def test_the_usual_sizes_compile_without_spills(real, channels, architecture):
    from gpurecon.backends.cuda.launch import kernel_folder

    found = compiled(real, channels, architecture)
    written = sum(path.read_text().count("__global__") for path in kernel_folder().glob("*.cu"))
    assert len({name for name, *_ in found}) == written
    assert {name: usage for name, usage in found.items() if usage.spilled_bytes or not usage.registers} == {}


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, pytest.param(120, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(("channels", "patch"), [(1, 2), (3, 6), (20, 16)])
def test_other_sizes_compile(real, channels, patch, architecture):
    assert (
        max(usage.shared_bytes for usage in compiled(real, channels, architecture, [(patch, patch)]).values())
        <= 49_152
    )


def test_every_name_in_the_source_exists(real):
    text = "\n".join(path.read_text(encoding="utf-8") for path in Path(gr.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"\b(?:cupy|xp|module_of\(\w+\))\.([\w.]*\w)", text))
    used |= {f"cuda.{name}" for name in re.findall(r"\b((?:runtime|cufft)\.\w+)", text)}
    assert len(used) > 25
    assert [
        n for n in used if functools.reduce(lambda a, b: getattr(a, b, None), n.split("."), real) is None
    ] == []


def test_the_stand_in_offers_nothing_that_cupy_lacks(real):
    for name, module in stand_in.modules().items():
        offered = {each for each in vars(module) if not each.startswith("__")}
        assert [each for each in offered if not hasattr(importlib.import_module(name), each)] == []
    own = {name for name in vars(arrays.ndarray) if not name.startswith("_")}
    assert own - set(dir(real.ndarray)) == set()
    assert hasattr(real.cuda.MemoryPool, "free_bytes")
    assert hasattr(real.cuda.cufft.PlanNd, "fft")
    plan = importlib.import_module("cupyx.scipy.fft").get_fft_plan
    assert list(inspect.signature(plan).parameters) == list(
        inspect.signature(stand_in.get_fft_plan).parameters
    )
