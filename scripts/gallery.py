"""Runs every demo, and shrinks its picture into docs/images/gallery."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
WIDTH = 960


def draw(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fetiocp", "demo", name, "--output", folder]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        picture = Image.open(Path(folder, f"{name}.png")).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture.save(ROOT / f"docs/images/gallery/{name}.jpg", quality=82, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(demo.stem for demo in ROOT.glob("demos/*.py")):
        draw(name)
