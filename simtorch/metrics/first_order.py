"""Refusing second derivatives where only the first is right."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from simtorch.errors import InputError


def first_order_only(value: Tensor) -> Tensor:
    """``value``, such that what is computed from it raises an error when differentiated twice."""
    return _Once.apply(value) if value.requires_grad else value


class _Once(torch.autograd.Function):
    """Unlike torch's ``once_differentiable``, it also raises where the upstream is a constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream + _Refusal.apply(*ctx.saved_tensors)

    jvp = backward


class _Refusal(torch.autograd.Function):
    """Zeros that cannot be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> NoReturn:
        raise InputError(
            "The exact fading rates and outage have first derivatives only. For higher ones, "
            "average rates(...) over sampled channels."
        )

    jvp = backward
