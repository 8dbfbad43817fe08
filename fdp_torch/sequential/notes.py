"""The kinds of a result's notes. A note is a string, and a plain one is a remark."""

# Said of every such audit, so the terminal leaves it to the files.
ROUTINE = "routine"
# Of the stored run whose scores are audited: its monitor found a fault, or it has steps left.
EARLIER_FINDING = "earlier_finding"
UNFINISHED_RUN = "unfinished_run"


class Note(str):
    """A sentence that knows its ``kind``, for code that should not depend on its wording."""

    kind: str

    def __new__(cls, text: str, kind: str = "remark") -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note


def kind_of(note: str) -> str:
    return getattr(note, "kind", "remark")
