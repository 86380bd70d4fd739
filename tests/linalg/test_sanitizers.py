"""The C kernels under GCC's sanitizers, at each vector width."""

import os
import platform
import sys
from pathlib import Path

import pytest
from launch import run

ROOT = Path(__file__).parents[2]
CHECKED = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs LD_PRELOAD")


@pytest.mark.parametrize(
    ("lanes", "flags", "needed"),
    [(2, "", ""), (4, "-mavx2 -mfma -mf16c", "avx2"), (8, "-march=skylake-avx512", "avx512vl")],
    ids=["2 lanes", "4 lanes", "8 lanes"],
)
def test_every_kernel_runs_clean(lanes, flags, needed):
    """Where the processor lacks a width, GCC makes those vectors of narrower ones."""
    has_width = needed in Path("/proc/cpuinfo").read_text()
    width = flags if has_width else f"-DLANES={lanes} -Wno-psabi"
    assert "unused: end" in run_kernels("asan", f"{CHECKED} {width}")


def test_threads_do_not_race():
    assert "unused: end" in run_kernels("tsan", "-O1 -fsanitize=thread -DWORTH_THREADS=0")


def run_kernels(runtime, flags):
    libraries = [f"lib{runtime}.so", "libstdc++.so.6"]  # it must find the latter's exceptions
    settings = {
        "LD_PRELOAD": " ".join(run(["gcc", f"-print-file-name={n}"]).strip() for n in libraries),
        "FETIOCP_CFLAGS": flags,
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1 ignore_noninstrumented_modules=1",
        "UCX_MEM_EVENTS": "no",  # its hooks collide with theirs
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests", ROOT / "benchmarks"])),
    }
    command = [sys.executable, Path(__file__).with_name("kernel_cases.py")]
    if runtime == "tsan":  # GCC 12's does not start where addresses are random in 32 bits
        preload = f"LD_PRELOAD={settings.pop('LD_PRELOAD')}"
        command = ["setarch", platform.machine(), "-R", "env", preload, *command]
    return run(command, env=os.environ | settings, timeout=400)
