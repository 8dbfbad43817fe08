"""Text in a CSV file that a spreadsheet shows, and does not run."""


def as_cell(value: object) -> object:
    """The value, with an apostrophe before text that would be read as a formula.

    >>> as_cell("=1+1"), as_cell("adam"), as_cell(-1.5)
    ("'=1+1", 'adam', -1.5)
    """
    if isinstance(value, str) and value.lstrip(" \n").startswith(tuple("=+-@\t\r")):
        return f"'{value}"
    return value
