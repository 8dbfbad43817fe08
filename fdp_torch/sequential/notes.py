"""The kinds of a result's notes. A note is a string, and a plain one is a remark."""


class Note(str):
    """A sentence that knows its ``kind``, for code that should not depend on its wording."""

    kind: str

    def __new__(cls, text: str, kind: str = "remark") -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(note: str) -> str:
    """A "routine" note is said of every such audit, so the terminal leaves it to the files."""
    return getattr(note, "kind", "remark")
