"""A folder whose content is replaced in one step, or not at all.

Each content lives in a subfolder of its own, and a JSON manifest names the current one. Renaming
a new manifest over the old is the only step that a reader can notice. A subfolder has a journal,
in which each file is entered before it is made, and only files in a journal are ever deleted.
"""

import fcntl
import json
import os
import re
import secrets
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fetiocp.errors import InputError
from fetiocp.parallel import on_root

JOURNAL, LOCK = ".fetiocp-journal", ".fetiocp-lock"
_SUBFOLDER = re.compile(r"data-[0-9a-f]{8}")


@dataclass(frozen=True)
class Format:
    """What a folder holds. `views` lie beside the manifest, and are for other programs to read."""

    noun: str
    version: int
    views: Sequence[str] = ()

    @property
    def name(self) -> str:
        return f"fetiocp-{self.noun}"

    @property
    def manifest(self) -> str:
        return f"{self.noun}.json"


class Content:
    """A subfolder and its manifest. Only rank 0 touches the files."""

    def __init__(self, comm: MPI.Comm, path: Path, manifest: dict[str, Any]) -> None:
        self.comm, self.path, self.manifest = comm, path, manifest
        self.checked: list[str] = []

    def new_file(self, name: str, *, checked: bool = True) -> Path:
        """Where to write `name`, on rank 0. Reading needs a `checked` file to be intact."""
        with (self.path / JOURNAL).open("a") as journal:
            print(name, file=journal)
        if checked:
            self.checked.append(name)
        return self.path / name

    def file(self, name: str) -> Path:
        """Where to read a checked file."""
        if name not in self.manifest["files"]:
            raise damaged(self.path.parent, f"its manifest does not list {name}")
        return self.path / name

    def on_root[T](self, task: Callable[[], T]) -> T:
        """What `task` returns or raises on rank 0, on all ranks."""
        return _shared(self.comm, self.path.parent, task)


@contextmanager
def replacing(comm: MPI.Comm, path: Any, form: Format) -> Iterator[Content]:
    """Yield an empty content, which replaces that of `path` if the block succeeds. Collective.

    The block adds JSON-able entries to `manifest`, and writes the format's views as new files.
    """
    folder = _folder(path, form)
    with ExitStack() as held:
        subfolder = _shared(comm, folder, lambda: _begin(folder, form, held))
        content = Content(comm, subfolder, {})
        yield content
        content.on_root(lambda: _commit(content, form))
    comm.barrier()  # rank 0 has now swept the old content away


@contextmanager
def reading(comm: MPI.Comm, path: Any, form: Format) -> Iterator[Content]:
    """Yield the verified content of `path`, and keep writers waiting meanwhile. Collective."""
    folder = _folder(path, form)
    with ExitStack() as held:
        manifest = _shared(comm, folder, lambda: _verified(folder, form, held))
        yield Content(comm, folder / manifest["data"], manifest)


def damaged(folder: Path, fault: str) -> InputError:
    return InputError(f"{folder} is damaged: {fault}. Copy the whole folder again, or save anew.")


def _folder(path: Any, form: Format) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise InputError(f"{path!r} is not a path. Give the name of the {form.noun}'s folder.")
    return Path(path).expanduser().absolute()


def _shared[T](comm: MPI.Comm, folder: Path, task: Callable[[], T]) -> T:
    def guarded() -> T:
        try:
            return task()
        except OSError as error:
            raise InputError(
                f"Cannot use {folder}: {error}. Check the path, its permissions and the free space."
            ) from None

    return comm.bcast(on_root(comm, guarded))


def _lock(folder: Path, write: bool, held: ExitStack) -> None:
    with suppress(OSError):  # some file systems have no locks, and one writer needs none
        file = held.enter_context((folder / LOCK).open("a" if write else "r"))
        fcntl.flock(file, fcntl.LOCK_EX if write else fcntl.LOCK_SH)


def _manifest(folder: Path, form: Format) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / form.manifest).read_bytes())
    except ValueError:
        raise damaged(folder, f"{form.manifest} is not JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != form.name:
        raise InputError(f"{folder} is not a fetiocp {form.noun}. Give another folder.")
    version = manifest.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged(folder, f"{form.manifest} has no version")
    if version > form.version:
        raise InputError(
            f"{folder} has format version {version}, and this fetiocp knows versions up to "
            f"{form.version}. Upgrade fetiocp."
        )
    return manifest


def _verified(folder: Path, form: Format, held: ExitStack) -> dict[str, Any]:
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Check the name and the folder.")
    _lock(folder, False, held)
    if not (folder / form.manifest).is_file():
        raise InputError(
            f"{folder} is not a fetiocp {form.noun}, as it holds no {form.manifest}. "
            "Give the folder of a save that ran to its end."
        )
    manifest = _manifest(folder, form)
    data, files = str(manifest.get("data")), manifest.get("files")
    if not _SUBFOLDER.fullmatch(data) or not isinstance(files, Mapping):
        raise damaged(folder, f"{form.manifest} does not list the data")
    for name, checksum in files.items():
        if "/" in name or not (folder / data / name).is_file():
            raise damaged(folder, f"{data}/{name} is missing")
        if _checksum(folder / data / name) != checksum:
            raise damaged(folder, f"{data}/{name} has changed since it was written")
    return manifest


def _begin(folder: Path, form: Format, held: ExitStack) -> Path:
    if folder.exists():
        _check_replaceable(folder, form)
    folder.mkdir(parents=True, exist_ok=True)
    _lock(folder, True, held)
    subfolder = folder / f"data-{secrets.token_hex(4)}"
    subfolder.mkdir()
    (subfolder / JOURNAL).touch()
    held.callback(_sweep, folder, form)
    return subfolder


def _check_replaceable(folder: Path, form: Format) -> None:
    refusal = f"Refusing to overwrite {folder}, which is not a fetiocp {form.noun}"
    if not folder.is_dir():
        raise InputError(f"{refusal} but a file. Give the name of a new folder.")
    names = {entry.name for entry in folder.iterdir()}
    if (folder / form.manifest).exists():
        try:
            _manifest(folder, form)
        except InputError:
            raise InputError(f"{refusal} that this version reads. Give a new folder.") from None
    elif any(name != LOCK and not (LOCK in names and _SUBFOLDER.fullmatch(name)) for name in names):
        raise InputError(f"{refusal}. Give a new or empty folder.")


def _commit(content: Content, form: Format) -> None:
    folder, files = content.path.parent, {n: _checksum(content.path / n) for n in content.checked}
    head = {"format": form.name, "version": form.version, "data": content.path.name}
    text = json.dumps(head | content.manifest | {"files": files}, indent=1, allow_nan=False)
    content.new_file(form.manifest, checked=False).write_text(text + "\n")
    for path in (*content.path.iterdir(), content.path, folder):
        _flush(path)
    for name in (form.manifest, *form.views):
        (content.path / name).replace(folder / name)
    _flush(folder)


def _sweep(folder: Path, form: Format) -> None:
    """Delete what earlier, failed and interrupted saves wrote, unless the manifest names it."""
    with suppress(OSError, InputError):  # what stays is tried again after the next save
        current = _manifest(folder, form).get("data") if (folder / form.manifest).exists() else None
        for journal in folder.glob(f"data-*/{JOURNAL}"):
            old = journal.parent
            if old.name == current or not _SUBFOLDER.fullmatch(old.name) or old.is_symlink():
                continue
            ours = set(journal.read_text(errors="replace").splitlines())
            for file in [file for file in old.iterdir() if file.name in ours] + [journal]:
                file.unlink()
            if not any(old.iterdir()):
                old.rmdir()


def _checksum(file: Path) -> int:
    checksum = 0
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # not all file systems can flush a folder
            raise
    finally:
        os.close(descriptor)
