"""Runs the tests marked `parallel` again on 2 and on 3 ranks, with one launch for each folder."""

import sys
from collections import defaultdict
from pathlib import Path

import pytest
from launch import run

# With more ranks than cores each message waits for a core. So the files of these folders, which
# solve the most, get three ranks only if they are named here.
SOLVING = {"fits", "methods", "optimizers", "problems", "test_soak.py"}
ON_THREE_RANKS = {"test_multigrid_kinds", "test_points", "test_ranks"}
ON_TWO_RANKS = {"test_hard_cases", "test_pictures_of_submeshes"}
TESTS, LAUNCHES = Path(__file__).parent, defaultdict(list)
for path in sorted(TESTS.rglob("test_*.py")):
    if "pytest.mark." + "parallel" in path.read_text():
        folder = path.relative_to(TESTS).parts[0]
        heavy = folder in SOLVING or path.stem in ON_TWO_RANKS
        for ranks in (2,) if heavy and path.stem not in ON_THREE_RANKS else (2, 3):
            LAUNCHES[folder, ranks].append(path)


@pytest.mark.parametrize(("folder", "ranks"), list(LAUNCHES))
def test_on_several_ranks(folder, ranks):
    options = ["-x", "-q", "-m", "parallel", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *options, *LAUNCHES[folder, ranks]]
    assert run(command, ranks=ranks, timeout=500).count(" passed") == ranks
