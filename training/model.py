"""The WideResNet for DP-SGD of De et al. (2022, arXiv 2204.13650).

Batch normalisation mixes records, so group normalisation and weight standardisation replace it.
"""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from fdp_torch.errors import InputError, require_count

_EPSILON = 1e-6

Apply = Callable[[nn.Module, Tensor], Tensor]
"""Runs one layer on its input."""


class StandardisedConv2d(nn.Conv2d):
    """A square convolution without bias whose filters are centred and scaled to unit norm."""

    def __init__(self, inputs: int, outputs: int, *, size: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, size, stride, padding=size // 2, bias=False)

    def reset_parameters(self) -> None:
        # Gradients scale with 1/‖filter‖, so this fixes what a clipping norm of 1 means.
        nn.init.kaiming_normal_(self.weight, nonlinearity="linear")

    def standardise(self) -> tuple[Tensor, Tensor]:
        """The filters in use, [out, in, size, size], and the scale of each, [out, 1, 1, 1]."""
        centred = self.weight - self.weight.mean((1, 2, 3), keepdim=True)
        scale = torch.rsqrt(centred.square().sum((1, 2, 3), keepdim=True) + _EPSILON)
        return centred * scale, scale

    def forward(self, features: Tensor) -> Tensor:
        filters, _ = self.standardise()
        # Opacus replays this layer outside autocast, on the activations it saved inside.
        return self._conv_forward(features, filters.to(features.dtype), None)


class _Block(nn.Module):
    """A pre-activation residual block of two 3×3 convolutions."""

    def __init__(self, inputs: int, outputs: int, *, stride: int, groups: int) -> None:
        super().__init__()
        self.norm1 = nn.GroupNorm(groups, inputs)
        self.conv1 = StandardisedConv2d(inputs, outputs, size=3, stride=stride)
        self.norm2 = nn.GroupNorm(groups, outputs)
        self.conv2 = StandardisedConv2d(outputs, outputs, size=3)
        self.shortcut = None
        if inputs != outputs or stride != 1:
            self.shortcut = StandardisedConv2d(inputs, outputs, size=1, stride=stride)

    def through(self, features: Tensor, apply: Apply) -> Tensor:
        active = functional.relu(apply(self.norm1, features))
        inner = functional.relu(apply(self.norm2, apply(self.conv1, active)))
        residual = apply(self.conv2, inner)
        if self.shortcut is None:
            return residual + features
        return residual + apply(self.shortcut, active)


class WideResNet(nn.Module):
    """WRN-``depth``-``width``: images [N, channels, H, W] to logits [N, classes].

    The stem has ``base`` channels, and the three stages 1, 2 and 4 times ``base * width``.
    ``groups`` is the number of groups in each normalisation.
    """

    def __init__(
        self,
        *,
        depth: int,
        width: int,
        channels: int,
        classes: int,
        groups: int = 16,
        base: int = 16,
    ) -> None:
        super().__init__()
        blocks, remainder = divmod(require_count("depth", depth, 10) - 4, 6)
        if remainder:
            raise InputError(f"depth must be 6n + 4 (10, 16, 22, 28, ...), not {depth}")
        if require_count("base", base) % require_count("groups", groups):
            raise InputError(f"groups must divide base, and {groups} does not divide {base}")
        require_count("width", width)

        self.stem = StandardisedConv2d(require_count("channels", channels), base, size=3)
        self.blocks = nn.ModuleList()
        inputs = base
        for stage in range(3):
            outputs = base * width * 2**stage
            for block in range(blocks):
                stride = 2 if stage > 0 and block == 0 else 1
                self.blocks.append(_Block(inputs, outputs, stride=stride, groups=groups))
                inputs = outputs
        self.norm = nn.GroupNorm(groups, inputs)
        self.head = nn.Linear(inputs, require_count("classes", classes, 2))
        nn.init.kaiming_normal_(self.head.weight, nonlinearity="linear")
        nn.init.zeros_(self.head.bias)

    def forward(self, images: Tensor) -> Tensor:
        return self.through(images, lambda layer, features: layer(features))

    def through(self, images: Tensor, apply: Apply) -> Tensor:
        """The forward pass, with ``apply`` running each layer that has weights."""
        features = apply(self.stem, images)
        for block in self.blocks:
            features = cast(_Block, block).through(features, apply)
        features = functional.relu(apply(self.norm, features))
        return apply(self.head, features.mean((2, 3)))
