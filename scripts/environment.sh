#!/bin/sh
# Usage: environment.sh [EXTRAS]
# Prints the path of a Python that has DOLFINx and what the given extras (such as "test") need.
# It takes the first of these, and says which:
#   1. the active environment, or that of $PYTHON, if it has DOLFINx;
#   2. .conda, made from environment.yml by $CONDA, or else by micromamba, mamba or conda;
#   3. .venv with the binary wheel, if there is none of these programs, or $CONDA is "none".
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
    case $1:$extras in .venv/*test* | .conda/*test*) modules="$modules openpyxl python_calamine" ;; esac
    case $extras in *workbook*) modules="$modules python_calamine" ;; esac
    # shellcheck disable=SC2086
    "$1" -c 'import importlib.util, sys
sys.exit(not all(map(importlib.util.find_spec, sys.argv[1:])))' $modules
}

give_up() {
    cat >&2 <<END
$1
Any one of these will do:
  - Put micromamba, mamba or conda on the PATH, with access to conda-forge.
  - Activate an environment that has DOLFINx 0.9 to 0.11 and petsc4py.
  - On Linux x86_64, install Python 3.12 or later with venv and its headers, and a C compiler.
    Then run make with CONDA=none, which takes a community wheel of DOLFINx without Hypre.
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
    give_up "Found no Python of 3.12 or later that can make a venv."
}

find_conda() {
    [ "${CONDA:-}" != none ] || return 1
    # GitHub's runners and some installers set CONDA to a folder, which is passed over.
    for program in "${CONDA:-micromamba}" micromamba mamba conda; do
        if path=$(command -v "$program") && [ -f "$path" ]; then
            echo "$path"
            return
        fi
    done
    return 1
}

# The copy of environment.yml is written last, so that an interrupted installation starts afresh.
make_conda_environment() {
    case $PWD in *[[:space:]]*)
        cat >&2 <<END
The compiler of conda-forge does not work in a folder with a space in its path, as $PWD has.
Move the clone, or create the environment elsewhere and activate it:
    conda env create -f environment.yml && conda activate dolfinx-regls
END
        exit 1 ;;
    esac
    if [ -e .conda ] && [ ! -e .conda/conda-meta ] && [ ! -e .conda.unfinished ]; then
        give_up "$PWD/.conda exists, and is no conda environment. Move it away."
    fi
    echo "Creating .conda from environment.yml with $1" >&2
    touch .conda.unfinished
    rm -rf .conda
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$1" env create --quiet --prefix "$PWD/.conda" --file environment.yml >&2 ||
        give_up "$1 could not create the environment; its message is above. Another program may be able to."
    .conda/bin/python -m pip install -q --root-user-action=ignore \
        --no-deps --no-build-isolation --no-index -e . >&2
    cp environment.yml .conda/environment.yml
    rm .conda.unfinished
}

add_requirements() {
    has_requirements "$1" || "$1" -m pip install -q -e ".${extras:+[$extras]}" >&2 || {
        echo "Install the packages that pyproject.toml lists into the environment of $1." >&2
        exit 1
    }
}

python=${PYTHON:-python3}
if has_dolfinx "$python"; then
    origin="the active environment"
    add_requirements "$python"
elif conda=$(find_conda); then
    origin="conda-forge" python=.conda/bin/python
    { cmp -s environment.yml .conda/environment.yml && has_dolfinx $python; } ||
        make_conda_environment "$conda"
    add_requirements $python
else
    origin="the community wheel, which has no Hypre" python=.venv/bin/python
    if ! { has_dolfinx $python && has_requirements $python; }; then
        $python -m pip --version >/dev/null 2>&1 || make_venv
        echo "Installing the DOLFINx wheel into .venv" >&2
        $python -m pip install -q -e ".[binary${extras:+,$extras}]" >&2 ||
            give_up "pip could not install the binary wheel."
    fi
fi
python=$("$python" -c 'import sys; print(sys.executable)')
PATH=$(dirname "$python"):$PATH # conda-forge's compiler is there
"$python" -c 'import os, shutil, sys, sysconfig
compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
header = os.path.join(sysconfig.get_config_var("INCLUDEPY"), "Python.h")
sys.exit(not (shutil.which(compiler) and os.path.exists(header)))' ||
    give_up "DOLFINx compiles forms at run time, but a C compiler or Python.h is missing."
version=$("$python" -c 'from mpi4py import MPI
import dolfinx
print(dolfinx.__version__)')
echo "Using DOLFINx $version from $origin: $python" >&2
echo "$python"
