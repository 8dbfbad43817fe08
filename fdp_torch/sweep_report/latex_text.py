"""Any text as LaTeX that prints it, and does nothing else."""

import functools
import re
import string
import unicodedata

_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"
_MORE_GREEK = "pi rho varsigma sigma tau upsilon varphi chi psi omega"
_SYMBOLS = (
    dict(zip("αβγδεζηθικλμνξπρςστυφχψω", f"{_GREEK} {_MORE_GREEK}".split(), strict=True))
    | {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty"}
    | {"\N{MICRO SIGN}": "mu"}
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_COMMANDS = (
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {character: f"$\\{name}$" for character, name in _SYMBOLS.items()}
    # At the start of a row, these would be an argument of the line break before it.
    | {character: f"{{{character}}}" for character in "[*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "–": r"\textendash{}",
        "—": r"\textemdash{}",
        "…": r"\dots{}",
        "ß": r"\ss{}",
        "ø": r"\o{}",
    }
)
# TeX joins these when they are doubled.
_LIGATURE = re.compile(r"([-',])(?=\1)")


@functools.cache
def _character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if not character.isprintable():
        return " "
    if character.isascii():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter in string.ascii_letters and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # pdfLaTeX stops at a character that it has no font for, so it gets the code point.
    return rf"\ifdefined\Umathchar {character}\else[U+{ord(character):04X}]\fi{{}}"


def escape(text: str) -> str:
    r"""The text for a table's cell or a caption.

    >>> print(escape(r"50% of \input{ε}"))
    50\% of \textbackslash{}input\{$\varepsilon$\}
    """
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return _LIGATURE.sub(r"\1{}", escaped)
