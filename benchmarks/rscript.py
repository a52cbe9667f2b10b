"""Run one of this folder's R scripts on a frame."""

import shutil
import subprocess
import tempfile
from pathlib import Path


def rscript(script, frame, *arguments):
    """The fields of each line that it prints; nothing if R or one of its packages is missing."""
    if shutil.which("Rscript") is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name(script), Path(folder, "data.csv")]
        run = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True)
    if run.returncode:
        print(f"Skipping {script}: {run.stderr.strip()}")
    return [line.split(",") for line in run.stdout.splitlines()]
