import h5py
import numpy as np
import pytest

from tests import scenes

GEOMETRY = scenes.geometry("parallel", 24, 40, span=180)


@pytest.fixture
def write_stack(tmp_path):
    """A Data Exchange file of slices that all differ, and a description beside it."""
    pytest.importorskip("zarr")
    pytest.importorskip("distributed")

    def write(slices):
        lines = scenes.line_integrals(GEOMETRY) * np.linspace(0.5, 1.5, slices)[:, None, None]
        with h5py.File(tmp_path / "stack.h5", "w") as file:
            file["exchange/data"] = np.float32(
                np.random.default_rng(0).poisson(3000 * np.exp(-lines))
            ).swapaxes(0, 1)
            file["exchange/data_white"], file["exchange/theta"] = (
                np.full((1, slices, 40), 3000),
                GEOMETRY.angles_deg,
            )
        (tmp_path / "stack.toml").write_text('files = "stack.h5"\nbeam = "parallel"\npitch = 0.6\noffset = 0')
        return tmp_path / "stack.toml"

    return write
