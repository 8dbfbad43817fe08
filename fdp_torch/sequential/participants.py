"""Which classifiers take part in a test, so that none gets the credit for another's work."""

from typing import Any

_BUILT_IN = ("gaussian", "kde")
_PARAMETRIC = "the built-in normal and Laplace models"


def _named(classifier: str) -> str:
    return f"the built-in {classifier} classifier" if classifier in _BUILT_IN else classifier


def is_own_classifier(method: dict[str, Any]) -> bool:
    return method["classifier"] not in (*_BUILT_IN, "auto")


def classifiers_of(method: dict[str, Any]) -> list[str]:
    """Each classifier of the test that ``Method.to_dict`` describes, and what it is used for.

    >>> classifiers_of({"name": "betting", "classifier": "Mine", "parametric": True})
    ['Mine (betting)', 'the built-in normal and Laplace models (betting)']
    """
    chosen = method["classifier"]
    if method["name"] == "apt":
        return [f"{_named(chosen)} (APT)"]
    names = [f"{_named('kde' if chosen == 'auto' else chosen)} (betting)"]
    if method.get("parametric", True):
        names.append(f"{_PARAMETRIC} (betting)")
    if method["name"] == "combined":
        names.append(f"{_named(chosen if chosen in _BUILT_IN else 'gaussian')} (APT)")
    return names
