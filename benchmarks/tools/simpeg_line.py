"""SimPEG's inexact Gauss-Newton inversion of K, with our wavenumbers.

It stores its Jacobian and solves for poles instead of dipoles, which is its fastest way.
Pardiso is no faster than SuperLU at this size. χ² is tested at every trial point.
"""

import logging

import discretize
import numpy as np
import pymatsolver
import simpeg
from harness.progress import Progress, Timed
from problems import line, meshes
from problems.cache import cached
from problems.cases import Case
from simpeg.electromagnetics.static import resistivity as dc

SMOOTHING, CG_ITERATIONS, CG_TOLERANCE = 1.0, 30, 1e-2


def make_mesh(case: Case) -> discretize.TensorMesh:
    """Rectangles, three between two electrodes, in as many layers as give our number of nodes."""
    h = 1 / 3
    padding = h * 1.8 ** np.arange(1, 10)
    along = np.r_[padding[::-1], np.full(round((case.sources + 1) / h), h), padding]
    nodes = len(meshes.half_plane(case.sources, case.n)[0])
    down = np.geomspace(0.2, 25, max(round(nodes / (len(along) + 1)) - 1, 8))[::-1]
    return discretize.TensorMesh([along, down], origin=[-1 - padding.sum(), -down.sum()])


def make_survey(case: Case) -> tuple[dc.Survey, np.ndarray]:
    """The survey with its readings grouped by source, and their places in ours."""
    at, arrays, sources, order = line.electrodes(case), line.arrays(case), [], []
    for a, b in np.unique(arrays[:, :2], axis=0):
        order.extend(rows := np.flatnonzero((arrays[:, :2] == (a, b)).all(axis=1)))
        receivers = dc.receivers.Dipole(at[arrays[rows, 2]], at[arrays[rows, 3]])
        sources.append(dc.sources.Dipole([receivers], at[a], at[b]))
    return dc.Survey(sources), np.array(order)


def prepare(case: Case) -> Timed:
    simpeg.utils.get_logger().setLevel(logging.ERROR)
    mesh, (survey, order), (values, _) = make_mesh(case), make_survey(case), cached(case)
    factors, values = line.geometric_factors(case)[order], values[order]
    wavenumbers, weights = line.wavenumbers(line.WAVENUMBERS)

    def invert(progress: Progress) -> None:
        class Simulation(dc.Simulation2DNodal):
            """Predicts logarithms of apparent resistivities, which are far more nearly linear."""

            def dpred(self, m=None, f=None) -> np.ndarray:
                self.voltages = super().dpred(m, f)
                resistivities = np.abs(factors * self.voltages)
                progress.check(line.chi_squared(resistivities, values))
                return np.log(resistivities)

            def Jvec(self, m, v, f=None) -> np.ndarray:
                return super().Jvec(m, v, f) / self.voltages

            def Jtvec(self, m, v, f=None) -> np.ndarray:
                return super().Jtvec(m, v / self.voltages, f)

        options = {"storeJ": True, "miniaturize": True, "solver": pymatsolver.SolverLU}
        options |= {"nky": len(wavenumbers), "do_trap": True}  # its own fit is not needed
        simulation = Simulation(mesh, survey, sigmaMap=simpeg.maps.ExpMap(mesh), **options)
        simulation._quad_points, simulation._quad_weights = wavenumbers, weights / 2
        data = simpeg.Data(survey, values, standard_deviation=np.full(len(values), line.NOISE))
        start = np.full(mesh.n_cells, -np.log(line.BACKGROUND))
        penalty = simpeg.regularization.WeightedLeastSquares(
            mesh, alpha_s=1e-3, alpha_x=1.0, alpha_y=1.0, reference_model=start
        )
        optimiser = simpeg.optimization.InexactGaussNewton(
            maxIter=20, cg_maxiter=CG_ITERATIONS, cg_rtol=CG_TOLERANCE
        )
        misfit = simpeg.data_misfit.L2DataMisfit(data, simulation)
        problem = simpeg.inverse_problem.BaseInvProblem(misfit, penalty, optimiser, beta=SMOOTHING)
        simpeg.inversion.BaseInversion(problem).run(start)

    return invert
