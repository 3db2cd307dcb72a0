"""Runs of the examples. The tests and the gallery share them, so that CI runs each script once."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from fomdocs import ROOT

EXAMPLES, KEPT = ROOT / "examples", ROOT / "build" / "examples"


def scripts() -> list[Path]:
    return sorted(EXAMPLES.glob("[!_]*.py"))


def draws(script: Path) -> bool:
    return f"{script.stem}.png" in script.read_text(encoding="utf-8")


def kept(script: Path) -> Path:
    """The folder for a run of a script's present code, and of the scripts that it imports."""
    text = script.read_text(encoding="utf-8")
    imported = re.findall(r"^(?:import|from) (\w+)", text, re.MULTILINE)
    others = [path for name in imported if (path := script.with_stem(name)).exists()]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in [script, *others]))
    return KEPT / f"{script.stem}-{digest.hexdigest()[:16]}"


def run(script: Path, directory: Path) -> subprocess.CompletedProcess[str]:
    """Run a script as a user does, in a new process. If it draws, keep its picture and output."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    folder, picture = kept(script), directory / f"{script.stem}.png"
    done = subprocess.run(
        [sys.executable, script],
        cwd=directory,
        env=os.environ | {"PYTHONPATH": path, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,  # beyond distributed.py's own, after which it ends its processes
    )
    if done.returncode == 0 and picture.exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(picture, folder)
        (folder / "output.txt").write_text(done.stdout, encoding="utf-8")
    return done


def outcome(script: Path) -> tuple[Path, str]:
    """The picture and the output of a script that draws, from a new run unless one is kept."""
    folder = kept(script)
    if not (folder / "output.txt").exists():
        print(f"running examples/{script.name}", flush=True)
        with tempfile.TemporaryDirectory() as directory:
            done = run(script, Path(directory))
        if not (folder / "output.txt").exists():
            raise RuntimeError(f"{script} failed, or drew nothing:\n{done.stdout}{done.stderr}")
    return folder / f"{script.stem}.png", (folder / "output.txt").read_text(encoding="utf-8")
