"""The warning about a transport with which PETSc hangs."""

from contextlib import nullcontext

from mpi4py import MPI

import pytest
from problems import poisson
from support import LAST, comm

from dolfinx_regls import ReglsWarning

VERSION = "MPICH Version:      {}\nMPICH ABI:          18:1:6\nMPICH Device:       ch4:ucx ofi\n"


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("cure", [None, "transport", "version", "one host"])
def test_ucx_across_hosts_is_warned_of(cure, monkeypatch):
    version = VERSION.format("4.3.2" if cure == "version" else "5.0.1")
    monkeypatch.setattr(MPI, "Get_library_version", lambda: version)
    monkeypatch.setattr(MPI, "Get_processor_name", lambda: "ab"[LAST and cure != "one host"])
    monkeypatch.setenv("MPIR_CVAR_CH4_NETMOD", "ofi" if cure == "transport" else "")
    warns = nullcontext() if cure else pytest.warns(ReglsWarning, match="CH4_NETMOD=ofi")
    with warns:
        assert poisson(2).problem.objective() > 0
