"""Problem K: the logarithm u of the ground's conductivity, from a 2.5D resistivity line.

-div(σ ∇y) + k² σ y = δ(x - x_s) for each electrode s and wavenumber k, with σ = exp(u) / 100 Ω m
and u₀ = 0. The readings are logarithms of apparent resistivities. A run ends when χ², their mean
squared misfit, is 1. The data come from a mesh four times as fine, with more wavenumbers.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from problems import line, meshes
from problems.cache import Arrays, cached
from problems.cases import Case
from ufl import grad, inner

from .plain import dx, make_mesh, sampling, sparse

SMALLNESS = 1e-3  # the weight of ∫u² beside that of ∫|∇u|², in 1/m²


class Model:
    def __init__(self, case: Case, comm: MPI.Comm = MPI.COMM_WORLD, fine: bool = False) -> None:
        self.case, self.electrodes = case, line.electrodes(case)
        arrays = meshes.half_plane(case.sources, case.n)
        ground = make_mesh(meshes.refined(meshes.refined(arrays)) if fine else arrays, comm)
        self.V = fem.functionspace(ground, ("Lagrange", 1))
        wavenumbers, self.weights = line.wavenumbers(7 if fine else line.WAVENUMBERS)
        self.wavenumbers = [fem.Constant(ground, k) for k in wavenumbers]

    def equation(self, y: Any, u: fem.Function, k: fem.Constant) -> ufl.Form:
        """Without its source. No current leaves the mesh, which is too wide for that to matter."""
        v = ufl.TestFunction(self.V)
        return ufl.exp(u) / line.BACKGROUND * (inner(grad(y), grad(v)) + k**2 * y * v) * dx

    def combination(self) -> scipy.sparse.csr_matrix:
        """Takes potentials by receiver, wavenumber and source to apparent resistivities."""
        count, (sources, receivers) = self.case.sources, line.pairs(self.case)
        k = np.arange(len(self.weights))[:, None, None]
        columns = (receivers * len(self.weights) + k) * count + sources
        factors = line.geometric_factors(self.case)[:, None] * line.SIGNS
        rows = np.broadcast_to(np.arange(len(sources))[:, None], columns.shape)
        entries = (self.weights[k] * factors / 2).ravel()
        shape = (len(sources), count * len(self.weights) * count)
        return scipy.sparse.csr_matrix((entries, (rows.ravel(), columns.ravel())), shape)


class Forward:
    """All electrodes at once for each wavenumber, with DOLFINx's matrices in SciPy."""

    def __init__(self, case: Case, fine: bool = False) -> None:
        self.model = model = Model(case, MPI.COMM_SELF, fine)
        self.u = fem.Function(fem.functionspace(model.V.mesh, ("DG", 0)))
        self.sampling, self.combination = sampling(model.V, model.electrodes), model.combination()
        self.linear_solves = case.sources * len(model.weights)

    def __call__(self) -> np.ndarray:
        potentials, loads = [], self.sampling.T.toarray()
        for k in self.model.wavenumbers:
            A = sparse(self.model.equation(ufl.TrialFunction(self.model.V), self.u, k))
            potentials.append(self.sampling @ scipy.sparse.linalg.splu(A.tocsc()).solve(loads))
        return np.log(self.combination @ np.stack(potentials, axis=1).ravel())


def data(case: Case) -> Arrays:
    """Logarithms of apparent resistivities, and their σ."""

    def make() -> Arrays:
        forward = Forward(case, fine=True)
        forward.u.interpolate(lambda x: np.log(line.BACKGROUND / line.true_resistivity(case, x)))
        exact = forward()
        noise = line.NOISE * np.random.default_rng(0).standard_normal(exact.shape)
        return exact + noise, line.NOISE

    return cached(case, make)
