"""The private parts of Hydra that we use."""

from typing import TYPE_CHECKING

from hydra.core.override_parser.types import Override

from fdp_torch.runtime.internals import attribute, imported

__all__ = ["FileConfigSource"]

if TYPE_CHECKING:
    from hydra._internal.core_plugins.file_config_source import FileConfigSource
else:
    FileConfigSource = imported(
        "hydra._internal.core_plugins.file_config_source", "FileConfigSource"
    )


def replace_source(source: type[FileConfigSource]) -> None:
    """Have Hydra read files through this class. The public way refuses a scheme that is taken."""
    kind = imported("hydra._internal.sources_registry", "SourcesRegistry")
    registry = attribute(kind, "instance")()
    attribute(registry, "types")[attribute(source, "scheme")()] = source


def swept_jobs(overrides: list[Override]) -> list[list[str]]:
    """The overrides of each job that Hydra's own sweeper would launch, in its order."""
    sweeper = imported("hydra._internal.core_plugins.basic_sweeper", "BasicSweeper")
    (jobs,) = attribute(sweeper, "split_arguments")(overrides, max_batch_size=None)
    return jobs
