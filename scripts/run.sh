#!/bin/sh
# Usage: run.sh EXTRAS COMMAND...
# Runs a command in the environment of environment.sh, set up for several ranks on few cores.
set -eu
cd "$(dirname "$0")/.."
python=$(sh scripts/environment.sh "$1")
shift
PATH=$(dirname "$python"):$PATH
PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH}
export PATH PYTHONPATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 SCOTCH_PTHREAD_NUMBER=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_mpi_yield_when_idle=1 PRTE_MCA_hwloc_default_binding_policy=none
# MPICH knows the Makefile's throttle from version 5 on. Its older way to yield is slower.
if [ -n "${MPIR_CVAR_CH4_PROGRESS_THROTTLE:-}" ] &&
    mpichversion 2>/dev/null | grep -q 'Version:[[:space:]]*[34]\.'; then
    export MPIR_CVAR_ENABLE_HEAVY_YIELD=1
fi
exec "$@"
