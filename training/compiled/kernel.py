"""A Triton kernel for each record's gradient of a convolution's filters.

The gradient is the product of the backprops [out, positions] with the input patches
[positions, size · size · in]. The kernel reads the patches where they lie, and never copies them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from fdp_torch.runtime.precision import rounds_float32

# Triton multiplies no smaller tiles than this.
_SMALLEST_TILE = 16
_LARGEST_TILE = 128


@triton.jit
def _multiply_with_patches(  # type: ignore[no-untyped-def]
    inputs,
    backprops,
    gradients,
    positions: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
    channels: tl.constexpr,
    filters: tl.constexpr,
    size: tl.constexpr,
    stride: tl.constexpr,
    filter_tile: tl.constexpr,
    weight_tile: tl.constexpr,
    position_tile: tl.constexpr,
    precision: tl.constexpr,
):
    """One program fills one tile of one record's gradient [filters, fan-in]."""
    fan_in: tl.constexpr = size * size * channels
    out_height: tl.constexpr = (height - 1) // stride + 1
    out_width: tl.constexpr = (width - 1) // stride + 1
    copies: tl.constexpr = positions // (out_height * out_width)

    record = tl.program_id(2).to(tl.int64)
    inputs += record * (copies * height * width * channels)
    backprops += record * (positions * filters)
    gradients += record * (filters * fan_in)

    own_filters = tl.program_id(1) * filter_tile + tl.arange(0, filter_tile)
    own_weights = tl.program_id(0) * weight_tile + tl.arange(0, weight_tile)
    is_filter = own_filters < filters
    is_weight = own_weights < fan_in
    # Where each weight's pixel lies, seen from the middle of the patch.
    tap = own_weights // channels
    dy = tap // size - size // 2
    dx = tap % size - size // 2
    from_middle = (dy * width + dx) * channels + own_weights % channels

    total = tl.zeros((filter_tile, weight_tile), tl.float32)
    for first in range(0, positions, position_tile):
        position = first + tl.arange(0, position_tile)
        is_position = position < positions
        copy = position // (out_height * out_width)
        y = position // out_width % out_height * stride
        x = position % out_width * stride
        middle = ((copy * height + y) * width + x) * channels

        pixel_y = y[:, None] + dy[None, :]
        pixel_x = x[:, None] + dx[None, :]
        is_pixel = (pixel_y >= 0) & (pixel_y < height) & (pixel_x >= 0) & (pixel_x < width)
        patches = tl.load(
            inputs + middle[:, None] + from_middle[None, :],
            mask=is_pixel & is_position[:, None] & is_weight[None, :],
            other=0.0,
        )
        by_position = tl.load(
            backprops + position[:, None] * filters + own_filters[None, :],
            mask=is_position[:, None] & is_filter[None, :],
            other=0.0,
        )
        total = tl.dot(tl.trans(by_position), patches, total, input_precision=precision)

    tl.store(
        gradients + own_filters[:, None] * fan_in + own_weights[None, :],
        total.to(gradients.dtype.element_ty),
        mask=is_filter[:, None] & is_weight[None, :],
    )


def _tile(length: int, largest: int) -> int:
    return max(_SMALLEST_TILE, min(triton.next_power_of_2(length), largest))


def _empty_gradients(
    inputs: Tensor, backprops: Tensor, records: int, size: int, stride: int
) -> Tensor:
    return inputs.new_empty(records, backprops.shape[3], size, size, inputs.shape[3])


@torch.library.custom_op("fdp_torch::filter_gradients", mutates_args=())
def filter_gradients(
    inputs: Tensor, backprops: Tensor, records: int, size: int, stride: int
) -> Tensor:
    """As `layers.filter_gradients_by_patches`, in bfloat16 or float32."""
    gradients = _empty_gradients(inputs, backprops, records, size, stride)
    _, height, width, channels = inputs.shape
    filters = backprops.shape[3]
    fan_in = size * size * channels
    filter_tile = _tile(filters, _LARGEST_TILE)
    weight_tile = _tile(fan_in, _LARGEST_TILE)
    grid = triton.cdiv(fan_in, weight_tile), triton.cdiv(filters, filter_tile), records
    _multiply_with_patches[grid](
        inputs.contiguous(),
        backprops.contiguous(),
        gradients,
        positions=backprops.numel() // (records * filters),
        height=height,
        width=width,
        channels=channels,
        filters=filters,
        size=size,
        stride=stride,
        filter_tile=filter_tile,
        weight_tile=weight_tile,
        # The same bytes of shared memory in either precision.
        position_tile=128 // inputs.element_size(),
        precision="tf32" if rounds_float32() else "ieee",
        num_warps=8 if filter_tile == weight_tile == _LARGEST_TILE else 4,
        num_stages=3,
    )
    return gradients


filter_gradients.register_fake(_empty_gradients)
