"""``fdp-train``."""

import logging

from fdp_torch.cli.runner import Job, run_command


def _train(job: Job) -> int:
    # Imported here, so that --help does not wait for Opacus and torchvision.
    from .run import train

    # The progress bar and the report show the findings.
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    return train(job)


def main() -> None:
    run_command("train", _train)
