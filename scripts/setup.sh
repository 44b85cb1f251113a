#!/usr/bin/env bash
# Creates .venv from requirements.lock, or brings it up to date. PYTHON=... picks the interpreter.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."

VENV_PYTHON=.venv/bin/python
STAMP=.venv/installed-from

fail() {
    printf 'Set-up failed: %s\n' "$*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# The versions that the lock file is tested on come first. Inactive pyenv shims fail is_recent.
find_python() {
    local pyenv_root candidate
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3.12 python3.13 "$pyenv_root"/versions/3.1[23].*/bin/python3 \
        python3 python python3.{14..19} "$pyenv_root"/versions/*/bin/python3; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Installs Debian packages as root; otherwise, or if that fails, says how and returns 1.
provide() {
    local purpose=$1
    shift
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        echo "Installing $purpose: $*"
        apt-get update -qq || true # one unreachable source need not matter
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" \
            >/dev/null && return
    fi
    printf 'Missing: %s. On Debian or Ubuntu, run\n    sudo apt-get install %s\n' \
        "$purpose" "$*" >&2
    return 1
}

# DOLFINx compiles each form into an extension module at run time.
provide_toolchain() {
    local python=$1 name headers missing=()
    name=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
    headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    echo '#include <math.h>' | "${CC:-gcc}" -E - >/dev/null 2>&1 || missing+=(gcc libc6-dev)
    [ -e "$headers/Python.h" ] || missing+=("$name-dev")
    "$python" -c 'import ensurepip' 2>/dev/null || missing+=("$name-venv")
    [ ${#missing[@]} = 0 ] || provide "build tools" "${missing[@]}" ||
        fail "install the packages above, then try again."
}

provide_gmsh_libraries() {
    local library
    for library in .venv/lib/libgmsh.so*; do
        if [[ $(ldd "$library" 2>/dev/null) == *"not found"* ]]; then
            provide "gmsh's system libraries" libfontconfig1 libgl1 libglu1-mesa libgomp1 \
                libx11-6 libxcursor1 libxext6 libxfixes3 libxft2 libxinerama1 libxrender1 ||
                echo "Until then, meshing a geometry fails, as do the tests that do so." >&2
            return
        fi
    done
}

create_environment() {
    local python
    if [ -n "${PYTHON:-}" ]; then
        python=$PYTHON
        is_recent "$python" || fail "PYTHON=$python is not Python 3.12 or newer."
    else
        python=$(find_python) || fail "no Python 3.12 or newer is on PATH or in pyenv." \
            "Install one (for example with 'pyenv install 3.12'), or name it:" \
            "make setup PYTHON=/path/to/python3.12"
    fi
    provide_toolchain "$python"
    echo "Creating .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
}

install_packages() {
    local pip=("$VENV_PYTHON" -m pip install --quiet --disable-pip-version-check --no-deps)
    echo "Installing the packages of requirements.lock"
    "${pip[@]}" --requirement requirements.lock
    "${pip[@]}" --no-build-isolation --editable .
    "$VENV_PYTHON" -m pip check >&2 || fail "requirements.lock is out of date: run 'make lock'."
    "$VENV_PYTHON" -c 'from mpi4py import MPI; import dolfinx' ||
        fail "DOLFINx does not load. Its wheel needs Linux on x86-64 with glibc 2.34 or newer;" \
            "docs/installing.md covers other systems."
}

# An environment holds absolute paths, so it does not survive a move of this folder.
has_moved() {
    [ -e "$STAMP" ] && [ "$(head -n 1 "$STAMP")" != "$(pwd -P)" ]
}

if ! is_recent "$VENV_PYTHON" || [ ! -e .venv/bin/pip ] || has_moved; then
    create_environment
fi
wanted=$(pwd -P && cksum requirements.lock pyproject.toml)
if [ "$(cat "$STAMP" 2>/dev/null)" != "$wanted" ]; then
    install_packages
    echo "$wanted" >"$STAMP"
fi
provide_gmsh_libraries
# An editable install has no bytecode, and Python may be set never to write any.
"$VENV_PYTHON" -m compileall -q fe_opt fe_opt/forms fe_opt/meshes fe_opt/problems
