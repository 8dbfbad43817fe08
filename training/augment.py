"""Random crops and flips, drawn for each example on the device of the images."""

import torch
from torch import Tensor

from fdp_torch.errors import InputError, require_count


def augment(
    images: Tensor, *, copies: int, padding: int, flip: bool, generator: torch.Generator
) -> Tensor:
    """Images [N, C, H, W] to [N * copies, C, H, W], with the copies of a record adjacent.

    Each row is its own crop of the image, mirrored outwards by ``padding`` pixels, and with
    ``flip`` is flipped left to right by a fair coin. ``generator`` is on the images' device.
    """
    require_count("copies", copies)
    if not (require_count("padding", padding, 0) or flip):
        return images.repeat_interleave(copies, dim=0)
    if images.ndim != 4:
        raise InputError(
            f"training.padding and training.flip need images [channels, height, width], but the "
            f"inputs have the shape {list(images.shape[1:])}; set them to 0 and false"
        )
    records, channels, height, width = images.shape
    if padding >= min(height, width):
        raise InputError(
            f"padding must be smaller than the {height}×{width} images, not {padding}; lower it"
        )
    count = records * copies
    device = images.device
    shifts = torch.randint(-padding, padding + 1, (2, count, 1), generator=generator, device=device)
    rows = _shifted(height, shifts[0])
    columns = _shifted(width, shifts[1])
    if flip:
        flipped = torch.rand(count, 1, generator=generator, device=device) < 0.5
        columns = torch.where(flipped, columns.flip(1), columns)

    pixels = (rows[:, :, None] * width + columns[:, None, :]).flatten(1)
    sources = images.repeat_interleave(copies, dim=0).flatten(2)
    crops = sources.gather(2, pixels[:, None, :].expand(-1, channels, -1))
    return crops.view(count, channels, height, width)


def _shifted(size: int, shifts: Tensor) -> Tensor:
    """Indices [count, size] moved by shifts [count, 1], and reflected at both edges."""
    indices = (torch.arange(size, device=shifts.device) + shifts).abs()
    return torch.minimum(indices, 2 * (size - 1) - indices)
