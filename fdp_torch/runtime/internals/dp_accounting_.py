"""The private part of dp-accounting that we use. This module does not import it."""


def loss_distribution(accountant: object) -> object | None:
    """What a ``PLDAccountant`` has composed; None if this version keeps that elsewhere."""
    # It does not give its distribution away in any other way.
    return getattr(accountant, "_pld", None)
