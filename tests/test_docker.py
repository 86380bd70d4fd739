"""The container's entry point and package list. Building the image is not part of the tests."""

import os
import re
import sys
from pathlib import Path

import pytest
from launch import run

ROOT = Path(__file__).parents[1]


def enter(command, folder, ranks, status=0):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    settings = {"RANKS": ranks, "FETIOCP_CACHES": str(folder), "XDG_CACHE_HOME": "", "PATH": path}
    options = {"cwd": folder, "env": os.environ | settings, "timeout": 30, "status": status}
    return run(["sh", ROOT / "docker/entrypoint.sh", *command], **options)


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_rank_gets_the_cache_of_its_uid(ranks, tmp_path):
    cache = tmp_path / str(os.getuid())
    assert enter(["printenv", "XDG_CACHE_HOME"], tmp_path, str(ranks)) == f"{cache}\n" * ranks
    assert cache.is_dir()


@pytest.mark.parametrize("ranks", ["0", "two", "-1"])
def test_a_bad_number_of_ranks_is_refused(ranks, tmp_path):
    assert "Give a whole number" in enter(["true"], tmp_path, ranks, status=2)


def test_the_image_has_the_libraries_that_a_checkout_needs():
    script = (ROOT / "scripts/system-packages.sh").read_text()
    needed = set(re.findall(r"\.so[.\d]*:(\S+)", script))
    assert needed and needed <= set((ROOT / "docker/Dockerfile").read_text().split())
