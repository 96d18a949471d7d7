#!/bin/sh
# Prints the path of a Python that has DOLFINx, this package and the given extras (such as "test").
# It is the active one if that has DOLFINx; otherwise .venv is made with the binary wheel.
set -eu
cd "$(dirname "$0")/.."
extras=${1:-}

has_dolfinx() {
    "$1" -c 'from mpi4py import MPI
import dolfinx, petsc4py
assert tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 9)' >/dev/null 2>&1
}

has_requirements() {
    modules="matplotlib scipy tqdm"
    case $extras in *test*) modules="$modules hypothesis pytest pytest_timeout xdist pip setuptools" ;; esac
    case $extras in *lint*) modules="$modules importlinter mypy ruff" ;; esac
    # Other environments, such as Debian's, may lack one of these: its tests are then skipped.
    case $1:$extras in .venv/*test*) modules="$modules openpyxl python_calamine" ;; esac
    case $extras in *workbook*) modules="$modules python_calamine" ;; esac
    # shellcheck disable=SC2086
    "$1" -c 'import importlib.util, sys
sys.exit(not all(map(importlib.util.find_spec, sys.argv[1:])))' $modules
}

give_up() {
    cat >&2 <<END
$1
Either activate an environment with DOLFINx 0.9 to 0.11 and petsc4py
  (conda install -c conda-forge fenics-dolfinx, or apt install python3-dolfinx-real on Debian 13),
or, on Linux x86_64, install Python 3.12 or later with venv and its headers, and a C compiler.
docs/installation.md has the details, and docker/Dockerfile an image.
END
    exit 1
}

make_venv() {
    [ "$(uname -sm)" = "Linux x86_64" ] || give_up "The binary wheel is for Linux x86_64 only."
    # pyenv's shims fail for versions that are not selected, so its folders are searched too.
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3 python3.12 python3.13 python3.14 "$pyenv_root"/versions/*/bin/python3; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null &&
            "$candidate" -m venv .venv >&2; then
            return
        fi
    done
    give_up "Found neither DOLFINx nor a Python of 3.12 or later that can make a venv."
}

python=${PYTHON:-python3}
if has_dolfinx "$python"; then
    has_requirements "$python" || "$python" -m pip install -e ".${extras:+[$extras]}" >&2 || {
        echo "Install the packages that pyproject.toml lists into this environment." >&2
        exit 1
    }
else
    python=.venv/bin/python
    if ! { has_dolfinx $python && has_requirements $python; }; then
        $python -m pip --version >/dev/null 2>&1 || make_venv
        echo "Installing the DOLFINx wheel into .venv" >&2
        $python -m pip install -q -e ".[binary${extras:+,$extras}]" >&2 ||
            give_up "pip could not install the binary wheel."
    fi
fi
"$python" -c 'import os, shutil, sys, sysconfig
compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
header = os.path.join(sysconfig.get_config_var("INCLUDEPY"), "Python.h")
sys.exit(not (shutil.which(compiler) and os.path.exists(header)))' ||
    give_up "DOLFINx compiles forms at run time, but a C compiler or Python.h is missing."
"$python" -c 'import sys; print(sys.executable)'
