"""Starts the command `fetiocp`, also where DOLFINx is missing or broken.

Importing the package `fetiocp` starts MPI and DOLFINx, so what must work without them is here.
"""

import argparse
import importlib.metadata
import sys
import tomllib
from pathlib import Path

from fetiocp_launcher.doctor import add_doctor


def main() -> int:
    """Run the command line, and return the exit status."""
    words = sys.argv[1:]
    if words == ["--version"]:
        print(f"fetiocp {version()}")
        return 0
    if words[:1] == ["doctor"]:
        parser = argparse.ArgumentParser(prog="fetiocp")
        add_doctor(parser.add_subparsers())
        arguments = parser.parse_args(words)
        return arguments.run(arguments)
    try:
        from fetiocp import cli
    except ImportError as error:
        print(f"{error}\nTo check the installation, run: fetiocp doctor", file=sys.stderr)
        return 1
    return cli.main(words)


def version() -> str:
    """The version of the installed package, or else of the checkout."""
    try:
        return importlib.metadata.version("fetiocp")
    except importlib.metadata.PackageNotFoundError:
        project = Path(__file__).parents[1] / "pyproject.toml"
        return tomllib.loads(project.read_text(encoding="utf-8"))["project"]["version"]
