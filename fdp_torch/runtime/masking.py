"""Masking the tokens and passwords in a command line, since reports are made to be handed on."""

import re

_MASK = "***"

# A name that ends in one of these holds a secret. A tokenizer's special tokens are none.
_SECRET_NAME = (
    r"(?:(?<!pad_)(?<![eb]os_)(?<!unk_)(?<!sep_)(?<!cls_)(?<!mask_)token"
    r"|password|passwd|passphrase|secret|credentials?|authorization|signature"
    r"|(?<![a-z])(?:pass|pwd|auth|sig)"
    r"|(?:api|access|account|secret|private|auth|license|encryption|wandb|hf|openai)[-_.]?key)"
)
_QUOTED = r"""'[^']*'|"(?:\\.|[^"\\])*\""""
_SHELL_WORD = re.compile(rf"(?:{_QUOTED}|\\.|\S)+")
_SECRET_OPTION = re.compile(rf"-[\w.-]*{_SECRET_NAME}", re.IGNORECASE)
_SECRET_ASSIGNMENT = re.compile(rf"""(['"]?)[\w.+-]*{_SECRET_NAME}=""", re.IGNORECASE)
# Secrets within a longer word, such as a URL, a piece of JSON or the line of `bash -c`.
# Each pattern's first group is kept, and the rest is masked.
_VALUE = rf"""(?:{_QUOTED}|[^\s'"&;,}}]+)"""
_EMBEDDED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(://[^\s/:@]*:)[^\s/]+(?=@)",
        r"(https?://)[^\s/:@]+(?=@)",
        rf"""({_SECRET_NAME}["']?\s*[=:]\s*(?:Bearer |Basic )?){_VALUE}""",
        rf"(--[\w.-]*?{_SECRET_NAME}\s+)(?!-){_VALUE}",
        r"(\b)(?:hf_|gh[pousr]_|github_pat_|glpat-|sk-|xox[abp]-)[\w-]*?[a-z0-9]{20}[\w-]*",
    )
]


def mask_secrets(command: str) -> str:
    """The shell line with ``***`` for each token, password and key, and otherwise as it is.

    A secret is known by the name of its option, its place in a URL, or its issuer's prefix.

    >>> mask_secrets("train.py --hub_token abc db.password=xyz --max_tokens 512")
    'train.py --hub_token *** db.password=*** --max_tokens 512'
    """
    previous = ""

    def mask_word(match: re.Match[str]) -> str:
        nonlocal previous
        word = match[0]
        is_value = _SECRET_OPTION.fullmatch(previous) and not word.startswith("--")
        previous = word
        if is_value:
            return _MASK
        if assignment := _SECRET_ASSIGNMENT.match(word):
            return assignment[0] + _MASK + assignment[1]
        for pattern in _EMBEDDED:
            word = pattern.sub(rf"\1{_MASK}", word)
        return word

    return _SHELL_WORD.sub(mask_word, command)
