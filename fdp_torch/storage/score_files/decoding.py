"""From bytes to text with plain line ends."""

import codecs
import re

from fdp_torch.storage.score_files.column import JOINT
from fdp_torch.storage.score_files.source import Source

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def decode(source: Source, data: bytes) -> str:
    """The file's text. Raises for a file that is empty or is not text."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise source.error(f"the {encoding.upper()} text is damaged or cut off.") from None
        # Code pages agree on digits and separators, so a wrong guess can only garble names.
        text = data.decode("cp1252", errors="replace")
        source.note("the text is not UTF-8 and was read as Windows-1252.")
    # Files joined end to end have a byte-order mark in the middle; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if JOINT in text or _CONTROL.search(text, 0, 10_000):
        raise source.error(
            "this is a binary or damaged file. Scores can be read from CSV, TSV, plain text, "
            "JSON, .npy, .npz and .pt."
        )
    if not text or text.isspace():
        raise source.error("the file is empty.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by a zero in every other byte.
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if len(data) > 1 and not any(data[high:16:2]) and all(data[low:16:2]):
            return encoding
    return "utf-8"
