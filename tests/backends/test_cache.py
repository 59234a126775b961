import importlib.util

import numba
import pytest

from gpurecon.backends.numba.cache import cached


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Gives the same kernel each time, as a new process would have it."""
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def make():
        spec = importlib.util.spec_from_file_location("json", tmp_path / "twice.py")  # Numba imports the name
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return cached(numba.njit(module.twice))

    return make


def compiles(kernel):
    assert kernel(4) == 8
    return not kernel.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:200] + bytes(90) + data[290:]]
)
def test_a_damaged_cache_costs_one_compilation(tmp_path, fresh_kernel, suffix, damage):
    assert compiles(fresh_kernel())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(fresh_kernel()), compiles(fresh_kernel())] == [True, False]


def test_with_no_usual_place_the_cache_is_temporary(tmp_path, fresh_kernel, monkeypatch):
    (tmp_path / "__pycache__").touch()  # a file in a folder's place stops root too
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert [compiles(fresh_kernel()), compiles(fresh_kernel())] == [True, False]
    next(tmp_path.glob("gpurecon-kernels-*")).chmod(0o777)
    assert compiles(fresh_kernel())
