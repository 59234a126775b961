"""A linear operator and its adjoint as one of PyTorch's differentiable functions."""

from collections.abc import Callable
from typing import Any

import torch


class Linear(torch.autograd.Function):
    @staticmethod
    def forward(values: Any, operator: Callable[[Any], Any], adjoint: Callable[[Any], Any]) -> Any:
        return operator(values)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _output: Any) -> None:
        context.shape, context.operator, context.adjoint = inputs[0].shape, *inputs[1:]

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, None, None]:
        return Linear.apply(gradient, context.adjoint, context.operator).reshape(context.shape), None, None
