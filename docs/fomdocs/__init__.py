"""The Sphinx extensions that make a site of the README, the pages, the docstrings and examples/."""

import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def write_pages(folder: Path, pages: dict[str, str]) -> None:
    """Replace all that a generated folder holds, so that no page outlives its subject."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")
