"""`fetiocp demo`: lists the demos, runs one, or copies one out."""

import argparse
import ast
import contextlib
import difflib
import filecmp
import runpy
import shutil
from pathlib import Path

from mpi4py import MPI

from fetiocp.errors import InputError
from fetiocp.parallel import on_root

WORLD = MPI.COMM_WORLD
PACKAGE = Path(__file__).resolve().parents[1]
# The folder that holds demos/ and meshes/: inside an installed package, or else the checkout.
DATA = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


def add_demo(commands: argparse._SubParsersAction) -> None:
    summary = "list the demos, run one, or copy one out to edit"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument("name", nargs="?", help="the demo; leave it out to list them")
    action = parser.add_mutually_exclusive_group()
    action.add_argument(
        "--output", type=Path, metavar="FOLDER", help="put the pictures there (default: here)"
    )
    action.add_argument(
        "--copy",
        type=Path,
        metavar="FOLDER",
        nargs="?",
        const=Path(),
        help="copy the script and its meshes there (default: here) instead of running it",
    )
    parser.set_defaults(run=demo)


def demo(arguments: argparse.Namespace) -> None:
    if arguments.name is None:
        if arguments.copy or arguments.output:
            raise InputError(f"Name the demo before the option. The demos are: {_names()}.")
        on_root(WORLD, list_demos)
    elif arguments.copy is not None:
        on_root(WORLD, lambda: copy_demo(find_demo(arguments.name), arguments.copy))
    else:
        run_demo(find_demo(arguments.name), arguments.output or Path())


def demos() -> dict[str, Path]:
    """The script of each demo, by name."""
    return {script.stem: script for script in sorted((DATA / "demos").glob("[!_]*.py"))}


def find_demo(name: str) -> Path:
    if script := demos().get(name.removesuffix(".py")):
        return script
    close = difflib.get_close_matches(name.lower(), demos(), n=1)
    hint = f" Did you mean '{close[0]}'?" if close else ""
    raise InputError(f"There is no demo '{name}'. The demos are: {_names()}.{hint}")


def list_demos() -> None:
    width = max(map(len, demos()))
    for name, script in demos().items():
        docstring = ast.get_docstring(ast.parse(script.read_bytes())) or ""
        print(f"{name:{width}}  {docstring.partition('\n')[0]}")
    print("\nRun one with `fetiocp demo NAME`, or edit one after `fetiocp demo NAME --copy`.")


def run_demo(script: Path, folder: Path) -> None:
    """Run `script` on all ranks, in `folder`, and say which files it wrote."""
    folder = folder.resolve()
    on_root(WORLD, lambda: _make_folder(folder))
    before = on_root(WORLD, lambda: _files(folder))
    with contextlib.chdir(folder):
        runpy.run_path(str(script), run_name="__main__")
    if before is not None:
        for file, _ in sorted(_files(folder) - before):
            print(f"Wrote {file}")


def copy_demo(script: Path, folder: Path) -> None:
    """Copy `script` to `folder`/demos and its meshes to `folder`/meshes, or else nothing."""
    copies = {file: folder / file.relative_to(DATA) for file in [script, *meshes_of(script)]}
    for file, copy in copies.items():
        if copy.is_symlink() or (copy.exists() and not filecmp.cmp(file, copy, shallow=False)):
            raise InputError(f"{copy} would be overwritten. Move it, or copy to another folder.")
    for file, copy in copies.items():
        if not copy.exists():
            _make_folder(copy.parent)
            shutil.copyfile(file, copy)
            print(f"Wrote {copy}")
    print(f"Run it with: python {copies[script]}")


def meshes_of(script: Path) -> list[Path]:
    """The files in meshes/ that `script` names, and their namesakes, such as the .geo."""
    files, source = sorted((DATA / "meshes").glob("*.*")), script.read_text(encoding="utf-8")
    named = {file.stem for file in files if file.name in source}
    return [file for file in files if file.stem in named]


def _names() -> str:
    return ", ".join(demos())


def _files(folder: Path) -> set[tuple[Path, int]]:
    return {(file, file.stat().st_mtime_ns) for file in folder.iterdir() if file.is_file()}


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make {folder}: {error.strerror}. Choose another folder."
        ) from None
