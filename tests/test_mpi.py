"""Runs the tests marked `parallel` again on 2 and on 3 ranks, with one launch for each folder."""

import sys
from collections import defaultdict
from pathlib import Path

import pytest
from launch import SOAK, run
from test_demos import check, output_of

# With more ranks than cores each message waits for a core. So the files of these folders, which
# solve the most, get three ranks only if they are named here.
SOLVING = {"assembly", "constraints", "fits", "methods", "optimizers", "problems", "results"}
SOLVING |= {"test_soak.py"}
ON_THREE_RANKS = {"test_ranks", "test_storage"}
ON_THREE_RANKS |= {"test_multigrid_kinds", "test_points"} if SOAK else set()
# These are slow on several ranks, so only `make soak` runs them there.
LEFT_TO_SOAK = {"test_adaptive", "test_augmented_lagrangian", "test_continuity", "test_fallback"}
LEFT_TO_SOAK |= {"test_hard_cases", "test_kinds", "test_pictures_of_submeshes", "test_soak"}
TESTS, LAUNCHES = Path(__file__).parent, defaultdict(list)
for path in sorted(TESTS.rglob("test_*.py")):
    if "pytest.mark." + "parallel" in path.read_text() and (SOAK or path.stem not in LEFT_TO_SOAK):
        folder = path.relative_to(TESTS).parts[0]
        on_three = folder not in SOLVING or path.stem in ON_THREE_RANKS
        for ranks in (2, 3) if on_three else (2,):
            LAUNCHES[folder, ranks].append(path)


@pytest.mark.parametrize(("folder", "ranks"), list(LAUNCHES))
def test_on_several_ranks(folder, ranks):
    options = ["-x", "-q", "-m", "parallel", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *options, *LAUNCHES[folder, ranks]]
    assert run(command, ranks=ranks, timeout=500).count(" passed") == ranks


@pytest.mark.parametrize("name", ["elasticity", "heat_sink"])
def test_a_demo_on_two_ranks(name, tmp_path):
    check(name, output_of(name, tmp_path, ranks=2), tmp_path)
