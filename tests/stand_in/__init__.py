"""An accelerator simulated on CPU memory, and instruments that also work on a real one."""

from .backend import plug_in, plugged_in, register
from .card import card, memory
from .rounding import TensorFloat32
from .traffic import Traffic

__all__ = ["TensorFloat32", "Traffic", "card", "memory", "plug_in", "plugged_in", "register"]
