#!/usr/bin/env bash
# Makes .venv, with DOLFINx and this checkout installed. Does nothing if it is up to date.
# PYTHON=/path/to/python chooses the interpreter for a new .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# Form compilation needs the C headers, and making .venv needs ensurepip.
suitable() {
    "$1" -c '
import ensurepip, pathlib, sys, sysconfig
headers = pathlib.Path(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 12) or not headers.exists())' 2>/dev/null
}

find_python() {
    local candidate versions="${PYENV_ROOT:-$HOME/.pyenv}/versions"
    for candidate in python3.13 python3.12 python3 "$versions"/3.13*/bin/python \
        "$versions"/3.12*/bin/python python3.14 "$versions"/*/bin/python; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

make_venv() {
    local python="${PYTHON:-}"
    if [[ -n $python ]]; then
        suitable "$python" || fail \
            "PYTHON=$python is not Python 3.12 or newer with venv and the C headers." \
            "Choose another, or leave PYTHON unset to have one found."
    else
        python=$(find_python) || fail \
            "fetiocp needs Python 3.12 or newer, with venv and the C headers, and found none." \
            "  Ubuntu 24.04, Debian 13:  sudo apt-get install python3 python3-venv python3-dev" \
            "  with pyenv:               pyenv install 3.13" \
            "  with uv:                  uv python install 3.13" \
            "Then run make again. To name an interpreter: make demo PYTHON=/path/to/python"
    fi
    echo "Making .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
}

[[ $(uname -sm) == "Linux x86_64" ]] || fail \
    "The DOLFINx wheel is for Linux x86-64, and this is $(uname -sm)." \
    "Install DOLFINx with conda instead, as docs/install.md shows."

bash scripts/system-packages.sh

.venv/bin/python -c 'import pip' 2>/dev/null || make_venv
stamp=$({ pwd; cat pyproject.toml constraints.txt; } | cksum)
if [[ $stamp != "$(cat .venv/.installed 2>/dev/null)" ]]; then
    echo "Installing fetiocp and DOLFINx into .venv, which takes a few minutes"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --constraint constraints.txt --editable '.[dolfinx,dev]'
    echo "$stamp" >.venv/.installed
fi
