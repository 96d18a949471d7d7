#!/bin/sh
# Installs each peer of the benchmark in an environment of its own under benchmarks/.peers/.
# A peer that is installed already is left alone. One that cannot be installed is skipped with
# advice, and compare.py then shows it as not installed.
set -eu
cd "$(dirname "$0")"
mkdir -p .peers

ADJOINT="dolfinx-adjoint==0.4.0 fenicsx-compat==0.4.0 pyadjoint-ad==2026.10.0 h5py==3.16.0
checkpoint-schedules==1.0.4 sympy==1.14.0 mpmath==1.4.1"
HIPPYLIB="hippylib==3.2.0"
PYGIMLI="pygimli==1.6.1 pgcore==1.6.0 numpy==2.5.5 scipy==1.18.1 matplotlib==3.11.2"
SIMPEG="simpeg==0.26.0 discretize==0.13.0 pymatsolver==0.5.1 numba==0.68.1
numpy==2.5.5 scipy==1.18.1"
RELEASE=bd4ec5d # the commit of release 0.2.0
# With the reference BLAS, MUMPS is much slower and the comparison unfair.
DEBIAN="python3-dolfin python3-matplotlib python3-scipy python3-venv libopenblas0-pthread"
DOLFIN_PYTHON=${DOLFIN_PYTHON:-/usr/bin/python3}

is_installed() {
    { [ "$1" = release ] || [ -x ".peers/$1/bin/python" ]; } &&
        [ "$(cat ".peers/$1/installed" 2>/dev/null)" = "$2" ]
}

packages_of() {
    "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
}

find_recent_python() {
    # pyenv's shims fail for versions that are not selected, so its folders are searched too.
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3 python3.12 python3.13 python3.14 "$pyenv_root"/versions/*/bin/python3; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Arguments: the peer and its packages.
# shellcheck disable=SC2086
make_environment() {
    python=$(find_recent_python) &&
        "$python" -m venv ".peers/$1" &&
        ".peers/$1/bin/python" -m pip install -q $2
}

# It sees the packages of our own environment, so that it has the same DOLFINx, PETSc and Hypre.
# The .pth file is for one that is a venv itself.
# shellcheck disable=SC2086
install_adjoint() {
    python3 -m venv --system-site-packages .peers/adjoint &&
        echo "import site; site.addsitedir('$(packages_of python3)')" \
            >"$(packages_of .peers/adjoint/bin/python)/ours.pth" &&
        .peers/adjoint/bin/python -m pip install -q --no-deps $ADJOINT &&
        .peers/adjoint/bin/python -c 'from mpi4py import MPI; import dolfinx_adjoint'
}

# Legacy DOLFIN needs the pkg-config and the compiler beside it, which those of conda would hide.
install_hippylib() (
    python=$(command -v "$DOLFIN_PYTHON") &&
        PATH=$(dirname "$python"):$PATH &&
        "$python" -c 'import dolfin, sys
sys.exit("openblas" not in open("/proc/self/maps").read())' 2>/dev/null &&
        "$python" -m venv --system-site-packages .peers/hippylib &&
        .peers/hippylib/bin/python -m pip install -q --no-deps $HIPPYLIB &&
        .peers/hippylib/bin/python -c 'import hippylib'
)

install_pygimli() {
    make_environment pygimli "$PYGIMLI" && .peers/pygimli/bin/python -c 'import pygimli.physics.ert'
}

install_simpeg() {
    make_environment simpeg "$SIMPEG" && .peers/simpeg/bin/python -c 'import simpeg'
}

# It runs in our own environment.
install_release() {
    mkdir -p .peers/release &&
        git -C .. archive "$RELEASE" dolfinx_regls | tar -x -C .peers/release &&
        [ -f .peers/release/dolfinx_regls/__init__.py ]
}

# Arguments: the peer, its pinned packages, and what it needs.
provide() {
    if is_installed "$1" "$2"; then
        return
    fi
    echo "Installing benchmarks/.peers/$1" >&2
    rm -rf ".peers/$1"
    if "install_$1"; then
        echo "$2" >".peers/$1/installed"
    else
        echo "Skipping $1. $3" >&2
    fi
}

provide adjoint "$ADJOINT $(packages_of python3)" \
    "It needs an active environment with DOLFINx 0.11 and Python 3.12 or later."
provide hippylib "$HIPPYLIB" "It needs legacy DOLFIN with Hypre and OpenBLAS. On Debian or Ubuntu:
    sudo apt-get install $DEBIAN
Elsewhere, set DOLFIN_PYTHON to a Python that has them."
provide pygimli "$PYGIMLI" "It needs Python 3.12 or later with venv."
provide simpeg "$SIMPEG" "It needs Python 3.12 or later with venv."
provide release "$RELEASE" "It needs a clone with the whole history."
