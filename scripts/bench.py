"""Every speed, as a ratio measured in one run: ``make bench DEVICE=cuda``."""

import argparse
import importlib
import json
from collections.abc import Iterator, Sequence

import torch

from fdp_torch.cli.options import make_device

# The last one registers the stand-in accelerator, which should not touch the timings.
PARTS = ("quantile", "peers", "studies", "training", "monitor", "watch", "memory", "traffic")
QUICK_PARTS = ("quantile", "peers")


def measured(parts: Sequence[str], device: torch.device) -> Iterator[tuple[str, str]]:
    """Labels and figures. A part that fails gives a row that says why, and the rest go on."""
    for part in parts:
        try:
            yield from importlib.import_module(f"scripts.bench_{part}").rows(device)
        except Exception as error:
            yield part, f"failed: {error!r:.200}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument(
        "--quick", action="store_true", help="the private step beside its peers, and the quantile"
    )
    parser.add_argument("--json", action="store_true", help="one JSON object a line")
    arguments = parser.parse_args()
    device = make_device(arguments.device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    machine = f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    parts = QUICK_PARTS if arguments.quick else PARTS
    if not arguments.json:
        print(f"{machine}\n\n| Work | Measured |\n|---|---|")
    for label, figure in measured([arguments.only] if arguments.only else parts, device):
        if arguments.json:
            print(json.dumps({"machine": machine, "work": label, "measured": figure}), flush=True)
        else:
            print(f"| {label} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
