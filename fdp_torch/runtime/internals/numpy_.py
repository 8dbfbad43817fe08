"""The private parts of NumPy that we use."""

from types import ModuleType

import numpy as np

from fdp_torch.runtime.internals import attribute


def entropy_source() -> tuple[ModuleType, str]:
    """The module and the name of the function from which an unseeded generator takes its seed."""
    module = attribute(np.random, "bit_generator")
    attribute(module, "randbits")
    return module, "randbits"
