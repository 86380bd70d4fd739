#!/usr/bin/env bash
# Installs the compiler and the libraries that are missing, or says how to.
set -euo pipefail

# Each library, with its Debian package. VTK draws through the first two, and Gmsh links the rest.
libraries=(
    libOSMesa.so:libosmesa6
    libGL.so.1:libgl1
    libGLU.so.1:libglu1-mesa
    libXcursor.so.1:libxcursor1
    libXft.so.2:libxft2
    libXinerama.so.1:libxinerama1
    libXrender.so.1:libxrender1
    libgomp.so.1:libgomp1
)

present=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p)
missing=()
for entry in "${libraries[@]}"; do
    [[ $present == *"${entry%%:*}"* ]] || missing+=("${entry##*:}")
done
gcc -E -include stdio.h - </dev/null >/dev/null 2>&1 || missing+=(gcc libc6-dev)
# Debian and Ubuntu ship venv and the C headers apart from their Python.
if command -v dpkg >/dev/null && [[ -z ${PYTHON:-} && ! -e .venv/.installed ]] &&
    /usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
    for package in python3-venv python3-dev; do
        dpkg -s "$package" >/dev/null 2>&1 || missing+=("$package")
    done
fi
((${#missing[@]})) || exit 0

if ! command -v apt-get >/dev/null; then
    # Other distributions divide these libraries differently, so the check may be wrong there.
    echo "Warning: if a later step fails, install the equivalents of: ${missing[*]}" >&2
elif ((EUID == 0)); then
    echo "Installing ${missing[*]}"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
else
    echo "Some system packages are missing. Install them, then run make again:" >&2
    echo "  sudo apt-get update && sudo apt-get install ${missing[*]}" >&2
    exit 1
fi
