"""The manual's picture of a report: ``python -m scripts.outside.picture``. It needs Chromium."""

import subprocess
import tempfile
from pathlib import Path

import fdp_torch as fdp
from scripts.outside.witness import audited, ghost
from tests.catalogue.outside.trainers import Recipe

PICTURE = Path(__file__).parents[2] / "docs" / "report.png"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        fdp.write_report(audited(ghost, Recipe(fault="noise at 80%"), 0), folder)
        # Chromium's sandbox refuses to run as root, as in a container; the page is our own.
        options = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,760"
        page = Path(folder, "report.html").as_uri()
        subprocess.run(["chromium", *options, f"--screenshot={PICTURE}", page], check=True)
