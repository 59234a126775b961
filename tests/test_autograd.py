"""The projector on PyTorch's tensors."""

import numpy as np
import pytest

import gpurecon as gr
from tests import scenes, solids

CASES = {
    "fan": (scenes.geometry(views=4, detectors=7, offset=0.5), gr.Grid((4, 5), 3.0), (2, 4, 5)),
    "cone": (solids.cone(3, 6, 4, roll_deg=3), gr.Grid((3, 4), 4.0, 3), (2, 3, 2, 3, 4)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:Input #. requires gradient")
def test_gradients_match_finite_differences(case):
    torch = pytest.importorskip("torch")
    geometry, grid, shape = CASES[case]
    operator, image = (
        gr.Projector(geometry, grid),
        torch.rand(shape, generator=torch.Generator().manual_seed(0)).requires_grad_(),
    )
    float32 = {"eps": 0.5, "atol": 1e-4, "rtol": 1e-3}  # any step is exact for a linear function
    assert torch.autograd.gradcheck(operator, image, **float32)
    assert torch.autograd.gradcheck(operator.T, operator(image).detach().requires_grad_(), **float32)
    assert torch.autograd.gradgradcheck(operator, image, **float32)


def test_a_batch_of_cones_equals_its_members(backend):
    geometry, grid, shape = CASES["cone"]
    operator, images = gr.Projector(geometry, grid, backend), np.random.default_rng(0).random(shape)
    lines = operator(images)
    np.testing.assert_allclose(lines, [operator(each) for each in images], atol=1e-5)
    np.testing.assert_allclose(operator.T(lines), [operator.T(each) for each in lines], rtol=1e-5)
