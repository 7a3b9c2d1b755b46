"""The tutorials' outputs and pictures."""

import shutil
import tempfile
from pathlib import Path

from experiments import common
from problems.pages import TUTORIALS, run_page


def run(out: Path, quick: bool) -> None:
    """Run the tutorials, show what they print, and keep their pictures."""
    out.mkdir(parents=True, exist_ok=True)
    for page in sorted(TUTORIALS.glob("*.md")):
        print(f"\n# {page.name}")
        with tempfile.TemporaryDirectory() as folder:
            for _, printed in run_page(page, Path(folder)):
                print(printed, end="", flush=True)
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, out)


if __name__ == "__main__":
    common.main(run)
