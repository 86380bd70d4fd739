"""The C kernels of this folder, compiled for the machine at first use and then cached.

`FETIOCP_CFLAGS` takes the place of the flags that tune them to the processor.
"""

import functools
import hashlib
import importlib.util
import os
import sysconfig
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fetiocp.cache import Entry, processor
from fetiocp.errors import FetiocpError

_HERE = Path(__file__).parent
_FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-ffp-contract=fast", "-pthread"]
_C_TYPES = {
    np.dtype(kind): f"{name}[]"
    for kind, name in {
        "f8": "double",
        "f4": "float",
        "i4": "int32_t",
        "i8": "int64_t",
        "u2": "uint16_t",
    }.items()
}


@functools.cache
def load() -> Any:
    """Return the compiled module, with cffi's `ffi` and `lib`. Not collective."""
    chosen = os.environ.get("FETIOCP_CFLAGS", "").split()
    digest = hashlib.sha256(processor().encode() + " ".join(_FLAGS + chosen).encode())
    for source in sorted(_HERE.glob("*.[ch]")):
        digest.update(source.read_bytes())
    name = f"fetiocp_kernels_{digest.hexdigest()[:16]}"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fetiocp"
    file = name + sysconfig.get_config_var("EXT_SUFFIX")

    def build_or_load(folder: Path) -> ModuleType:
        if not (folder / file).exists():
            _build(name, folder / file, [chosen] if chosen else [["-march=native"], []])
        spec = importlib.util.spec_from_file_location(name, folder / file)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return Entry(cache / Path(file).stem, [file]).load(build_or_load)


def pointer(array: np.ndarray) -> Any:
    """A typed C pointer to a contiguous array, which it keeps alive."""
    return load().ffi.from_buffer(_C_TYPES[array.dtype], array)


def _build(name: str, path: Path, tunings: list[list[str]]) -> None:
    """With the first of these sets of further flags that the compiler takes."""
    import cffi

    sources = "".join(f'#include "{source}"\n' for source in sorted(_HERE.glob("*.c")))
    for tuning in tunings:
        builder = cffi.FFI()
        builder.cdef((_HERE / "api.h").read_text())
        flags = _FLAGS + tuning
        builder.set_source(name, sources, extra_compile_args=flags, extra_link_args=flags)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            try:
                Path(builder.compile(tmpdir=scratch)).replace(path)
                return
            except cffi.VerificationError as error:
                failure = error
    raise FetiocpError(
        f"The kernels did not compile ({failure}). "
        "Install a C compiler and Python's headers (on Debian: gcc python3-dev)."
    )
