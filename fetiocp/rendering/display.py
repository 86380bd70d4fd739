"""Sends a picture to a file, a notebook or a window, whichever there is."""

import ctypes
import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from fetiocp.errors import FetiocpError, InputError
from fetiocp.parallel import on_root

if TYPE_CHECKING:
    import pyvista
    from matplotlib.figure import Figure

type PathLike = str | os.PathLike[str]

FORMATS = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
OFF_SCREEN = {  # VTK's window classes, and the libraries that each can load
    "vtkOSOpenGLRenderWindow": ("libOSMesa.so.8", "libOSMesa.so.6", "libOSMesa.so"),
    "vtkEGLRenderWindow": ("libEGL.so.1",),
}


@dataclass(frozen=True)
class Display:
    """Where one picture goes: to the file `path`, or with None to the notebook or the screen."""

    path: Path | None

    def plotter(self, shape: tuple[int, int], size: tuple[int, int]) -> "pyvista.Plotter":
        """An empty PyVista plotter with `shape` rows and columns, and `size` in pixels."""
        if not has_screen():
            choose_off_screen_renderer()
        import pyvista

        return pyvista.Plotter(
            shape=shape,
            window_size=list(size),
            off_screen=self.path is not None or in_notebook(),
            notebook=self.path is None and in_notebook(),
            border=False,
            theme=pyvista.themes.DocumentTheme(),
            title="fetiocp",
        )

    def show_plotter(self, plotter: "pyvista.Plotter") -> None:
        try:
            if self.path is not None:
                plotter.screenshot(self.path.absolute())
            elif in_notebook():
                plotter.show(jupyter_backend="static")
            else:
                plotter.show()
        finally:
            plotter.close()

    def figure(self, size: tuple[float, float]) -> "Figure":
        """An empty matplotlib figure, with `size` in inches."""
        if self.path is not None:
            from matplotlib.figure import Figure

            return Figure(figsize=size, layout="constrained")
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")

    def show_figure(self, figure: "Figure") -> None:
        if self.path is not None:
            figure.savefig(self.path, dpi=130)
            return
        from matplotlib import pyplot

        pyplot.show()
        pyplot.close(figure)


def present(
    comm: MPI.Comm,
    draw: Callable[[Display], None],
    path: PathLike | None,
    name: str,
    formats: Sequence[str] = FORMATS,
) -> Path | None:
    """Call `draw` on rank 0, and return the file written, if any, on all ranks. Collective.

    With no `path`, no notebook and no screen, the picture goes to a new file called `name`, in
    the first of `formats`. A file appears whole, even if several processes write it at once.
    """

    def task() -> Path | None:
        if path is None and (in_notebook() or has_screen()):
            draw(Display(None))
            return None
        file = Path(name + formats[0]) if path is None else _checked(path, formats)
        draft = file.with_name(f".{secrets.token_hex(8)}{file.suffix}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
            draw(Display(draft))
            file = draft.replace(_claimed(file) if path is None else file)
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"Cannot write {file}: {reason}. Choose another path.") from error
        finally:
            with suppress(OSError):
                draft.unlink()
        if path is None:
            print(f"There is no screen, so the picture is in {file.absolute()}", flush=True)
        return file

    return comm.bcast(on_root(comm, task))


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def has_screen() -> bool:
    """Whether a window can open. A DISPLAY left over from a closed login does not count."""
    if os.environ.get("PYVISTA_OFF_SCREEN", "").lower() == "true":
        return False
    if sys.platform in ("darwin", "win32"):
        return True
    x11 = _load("libX11.so.6") if os.environ.get("DISPLAY") else None
    if x11 is None:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    connection = x11.XOpenDisplay(None)
    if connection:
        x11.XCloseDisplay(ctypes.c_void_p(connection))
    return bool(connection)


def choose_off_screen_renderer() -> None:
    """Tell VTK what to draw with. Left to search, it warns, and crashes if it finds nothing."""
    if sys.platform != "linux" or "VTK_DEFAULT_OPENGL_WINDOW" in os.environ:
        return
    for window, libraries in OFF_SCREEN.items():
        if any(_load(library) for library in libraries):
            os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = window
            return
    raise FetiocpError(
        "Drawing without a screen needs OSMesa or EGL, and neither is installed. "
        "On Debian or Ubuntu: sudo apt-get install libosmesa6 libgl1"
    )


def _load(library: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(library)
    except OSError:
        return None


def _claimed(wish: Path) -> Path:
    """Make an empty file with this name, or with the first free number after it."""
    file, numbers = wish, count(2)
    while True:
        with suppress(FileExistsError):
            file.touch(exist_ok=False)
            return file
        file = wish.with_stem(f"{wish.stem}-{next(numbers)}")


def _checked(path: PathLike, formats: Sequence[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in formats:
        raise InputError(f"'{path}' is not a picture's name. End it in {', '.join(formats)}.")
    return Path(path).expanduser()
