"""Libraries in a version that lacks one of the private parts that we use."""

import sys

from fdp_torch.runtime import internals


def hide(monkeypatch, hidden):
    """Have each module of `internals` that is loaded find nothing of this name."""
    find_attribute, find_variables = internals.attribute, internals.running_variables

    def attribute(owner, name):
        return find_attribute(object() if name == hidden else owner, name)

    def running_variables(kind, name):
        return None if name == hidden else find_variables(kind, name)

    for name, module in list(sys.modules.items()):
        if name.startswith(f"{internals.__name__}."):
            for function in attribute, running_variables:
                if hasattr(module, function.__name__):
                    monkeypatch.setattr(module, function.__name__, function)
