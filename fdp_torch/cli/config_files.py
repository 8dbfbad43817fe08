"""Reading a user's own config files for Hydra, however they were saved."""

import hashlib
import io
import re
from pathlib import Path
from typing import Any, ClassVar

import chardet
import yaml
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fdp_torch.errors import InputError
from fdp_torch.runtime.internals import hydra_

# Each file names itself under this key, so that a job can tell where Hydra has put its options.
ORIGIN = "_files_"
_SUFFIXES = (".yaml", ".yml")
_PACKAGE = re.compile(r"^\s*#\s*@package\s+(\S+)", re.MULTILINE)
# YAML reads 0100 as 64, and 1:30 as 90.
_OTHER_BASE = re.compile(r"[-+]?(0\d+|\d+(:\d\d?)+(\.\d*)?)")


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encoding = chardet.detect(data, max_bytes=len(data) + 1)["encoding"]
    if encoding is None:
        raise InputError(f"{path} is not a text file")
    return "\n".join(data.decode(encoding, errors="replace").replace("\ufeff", "").splitlines())


def _parse(path: Path, text: str) -> Any:
    try:
        for token in yaml.scan(text):
            is_plain = isinstance(token, yaml.ScalarToken) and token.plain
            if is_plain and _OTHER_BASE.fullmatch(token.value):
                raise InputError(
                    f"{path}, line {token.start_mark.line + 1}: YAML takes {token.value} for no "
                    "decimal number; write it plainly, or in quotes if it is text"
                )
        if not isinstance(yaml.compose(text), yaml.MappingNode):
            raise InputError(f"{path} sets no option; write each as 'key: value', with the space")
        return OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"{path}{line}: this is not valid YAML: {cause}") from None
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {str(error).splitlines()[0]}") from None


def _set(path: Path, section: dict[Any, Any], key: Any, value: Any) -> None:
    if key not in section:
        section[key] = value
    elif isinstance(section[key], dict) and isinstance(value, dict):
        for inner_key, inner_value in value.items():
            _set(path, section[key], inner_key, inner_value)
    else:
        raise InputError(f"{path} sets {key} twice")


def read_config_file(path: Path) -> dict[str, Any]:
    """The file's content. A key such as ``claim.mu`` means what it does on the command line."""
    content: dict[str, Any] = {}
    for name, value in _parse(path, _text(path)).items():
        key, *inner_keys = str(name).split(".")
        for inner_key in reversed(inner_keys):
            value = {inner_key: value}
        _set(path, content, key, value)
    return content


def find_config_file(folder: Path, name: str) -> Path | None:
    names = [name] if name.endswith(_SUFFIXES) else [name + suffix for suffix in _SUFFIXES]
    return next((folder / each for each in names if (folder / each).is_file()), None)


# Hydra keeps a registered source only if it has the name of its own.
class FileConfigSource(hydra_.FileConfigSource):
    """Hydra's source for the folder of ``--config-dir``, with our reader.

    Attributes:
        loaded: the files that this process has read, to name them in an error of Hydra's.
        marks: whether each file names itself in the configuration, which only a job takes out.
    """

    loaded: ClassVar[list[Path]] = []
    marks: ClassVar[bool] = True

    @classmethod
    def install(cls, *, marks: bool) -> None:
        cls.loaded.clear()
        cls.marks = marks
        hydra_.replace_source(cls)

    def is_config(self, config_path: str) -> bool:
        return find_config_file(Path(self.path), config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        path = find_config_file(Path(self.path), config_path)
        assert path is not None
        content = read_config_file(path)
        self.loaded.append(path)
        package = None
        if header := _PACKAGE.search(_text(path)):
            package = header[1]
        elif config_path.startswith("experiment/"):
            package = "_global_"
        # Hydra checks its own options, and would refuse ours.
        if self.marks and not (package or config_path).startswith("hydra"):
            content[ORIGIN] = {hashlib.sha256(bytes(path)).hexdigest()[:8]: str(path)}
        return ConfigResult(
            provider=self.provider,
            path=self.full_path(),
            config=OmegaConf.create(content),
            header={"package": package},
        )
