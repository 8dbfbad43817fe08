"""The options that settle an ambiguous file."""

from dataclasses import dataclass

from fdp_torch.errors import InputError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a score file. conf/read/default.yaml describes each option.

    ``None`` leaves the matter to the file. A delimiter or decimal mark is kept as its character.
    """

    score_column: str | int | None = None
    member_column: str | int | None = None
    member_value: str | float | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    allow_two_valued: bool = False

    def __post_init__(self) -> None:
        for name in ("score_column", "member_column", "member_value"):
            value = getattr(self, name)
            if not isinstance(value, str | int | float | None):
                raise InputError(f"read.{name} must be one name or number, not {value!r}")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise InputError(
                f"read.header must be true, false or a line number, not {self.header!r}"
            )
        if not isinstance(self.allow_two_valued, bool):
            raise InputError(
                f"read.allow_two_valued must be true or false, not {self.allow_two_valued!r}"
            )
        object.__setattr__(self, "delimiter", _character("delimiter", self.delimiter, DELIMITERS))
        object.__setattr__(self, "decimal", _character("decimal", self.decimal, DECIMALS))


def _character(option: str, value: object, named: dict[str, str]) -> str | None:
    if value is None:
        return None
    character = named.get(str(value).lower(), str(value))
    if character not in named.values():
        raise InputError(f"read.{option} must be one of {', '.join(named)}, not {value!r}")
    return character
