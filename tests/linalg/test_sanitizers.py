"""The C kernels under GCC's sanitizers, at each vector width that the processor has."""

import os
import platform
import sys
from pathlib import Path

import pytest
from launch import run

ROOT = Path(__file__).parents[2]
CHECKED = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
BUILDS = {  # the runtime, the flags, and what they need of the processor
    "2 lanes": ("asan", CHECKED, ""),
    "4 lanes": ("asan", f"{CHECKED} -mavx2 -mfma -mf16c", "avx2"),
    "8 lanes": ("asan", f"{CHECKED} -march=skylake-avx512", "avx512vl"),
    "threads": ("tsan", "-O1 -fsanitize=thread -DWORTH_THREADS=0", ""),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the runtime is loaded by LD_PRELOAD")
@pytest.mark.parametrize(("runtime", "flags", "needed"), BUILDS.values(), ids=BUILDS)
def test_every_kernel_runs_clean(runtime, flags, needed):
    if needed not in Path("/proc/cpuinfo").read_text():
        pytest.skip(f"the processor lacks {needed}")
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
    assert "unused: end" in run(command, env=os.environ | settings, timeout=400)
