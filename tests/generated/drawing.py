"""Draws a problem from a seed. Runs of eight seeds share their forms, which saves compiling."""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
from support import HAS_REAL

RUN = 8
CELLS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
}
PLANE = ("triangle", "quadrilateral")
WITH_FLUXES = (*PLANE, "tetrahedron", "hexahedron")
# name: family, degree, rank of the block, and the cells that it is drawn on
ELEMENTS = {
    "P1": ("P", 1, 0, tuple(CELLS)),
    "P2": ("P", 2, 0, tuple(CELLS)),
    "P3": ("P", 3, 0, ("interval", *PLANE)),
    "DG0": ("DG", 0, 0, tuple(CELLS)),
    "DG1": ("DG", 1, 0, ("interval", *PLANE, "tetrahedron")),
    "vector P1": ("P", 1, 1, (*WITH_FLUXES, "prism")),
    "vector P2": ("P", 2, 1, PLANE),
    "symmetric P1": ("P", 1, 2, PLANE),
    "RT1": ("RT", 1, 0, WITH_FLUXES),
    "RT2": ("RT", 2, 0, (*PLANE, "tetrahedron")),
    "N1": ("N1curl", 1, 0, WITH_FLUXES),
    "N2": ("N1curl", 2, 0, (*PLANE, "tetrahedron")),
    "S3": ("S", 3, 0, ("quadrilateral",)),
    "vector S3": ("S", 3, 1, ("quadrilateral",)),
    "iso": ("iso", 1, 0, ("triangle", "tetrahedron")),
    "quadrature": ("quadrature", 6, 0, tuple(CELLS)),
}
SOLVERS = {
    "auto": {},
    "direct": {"linear_solver": "direct"},
    "amg": {"linear_solver": "amg"},
    "own LU": {
        "petsc_options": {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "snes_linesearch_type": "bt",
            "snes_atol": 1e-8,
            "ksp_error_if_not_converged": True,
        }
    },
    "own GMRES": {
        "petsc_options": {
            "ksp_type": "gmres",
            "pc_type": "jacobi",
            "ksp_gmres_restart": 400,
            "ksp_rtol": 1e-12,
            "ksp_atol": 1e-10,
            "snes_linesearch_type": "basic",
            "snes_error_if_not_converged": True,
        }
    },
}


def element(name, cell):
    family, degree, rank, _ = ELEMENTS[name]
    if family == "quadrature":
        return basix.ufl.quadrature_element(cell, degree=degree if CELLS[cell] < 3 else 4)
    if cell == "prism" and dolfinx.__version__.startswith("0.9"):
        degree = min(degree, 1)  # its functionspace() crashes on more
    block = {"shape": (CELLS[cell],) * rank} if rank else {}
    return basix.ufl.element(family, cell, degree, symmetry=True if rank == 2 else None, **block)


FIELD_SPLIT = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "full",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_pc_type": "svd",
}


@dataclass(frozen=True)
class Style:
    """How the model is written. Every other fifty runs of seeds depart from these defaults.

    Attributes:
        blocks: Two fields that feed each other are one "element", a "list", a "space" of UFL's, or
            states "apart".
        trial: F is written with "y", with a "trial" function, or as an "equation".
        scheme: "Euler", "BDF2", or steps with "no memory".
        source: The control field is "plain", "interpolated" through exp, on a "coarse" mesh, or on
            a submesh of "cells" or "facets".
    """

    blocks: str = "element"
    trial: str = "y"
    scheme: str = "Euler"
    source: str = "plain"
    controlled_start: bool = False
    point_sources: bool = False
    rate: bool = False
    real: bool = False
    field_split: bool = False


def style_of(seed, cell, layout, fields, transient, nonlinear, quadrature_data):
    if seed // RUN // 50 % 2 == 0:
        return Style()
    random = np.random.default_rng([seed // RUN, 2])

    def pick(*options):
        return options[random.integers(len(options))]

    coupled, inside = layout in ("mixed", "Darcy", "Stokes"), "quadrature" in fields
    blocks = pick("element", "list", "space", *["apart"] * (layout == "mixed"))
    trial = pick("y", "trial", "y" if quadrature_data or inside else "equation")
    facets = not inside and cell not in ("prism", "interval")
    flags = [bool(flag) for flag in random.random(5) < (0.5, 0.4, 0.5, 0.3, 0.3)]
    return Style(
        blocks if coupled else "element",
        "y" if nonlinear or blocks == "list" else trial,
        pick("Euler", "BDF2", "BDF2", "no memory"),
        pick(
            "plain", "interpolated", "coarse", *["cells"] * (cell != "prism"), *["facets"] * facets
        ),
        flags[0] and transient,
        flags[1] and not inside and "iso" not in fields,
        flags[2] and transient,
        flags[3] and HAS_REAL,
        flags[4] and coupled,
    )


@dataclass(frozen=True)
class Draw:
    """The fields up to `style` decide the forms; the rest are numbers and settings."""

    seed: int
    cell: str
    layout: str
    fields: tuple
    controls: tuple
    boundary: str
    measure: str
    transient: bool
    nonlinear: bool
    quadrature_data: bool
    style: Style

    loss: str
    solver: str
    shortcuts: bool
    couplings: tuple
    loads: tuple
    length: float
    field_units: tuple
    equation_units: tuple
    control_units: tuple


def draw(seed):
    random = np.random.default_rng([seed // RUN, 0])

    def pick(*options):
        return options[random.integers(len(options))]

    cell = pick(*CELLS, *PLANE, *PLANE)
    names = [name for name, entry in ELEMENTS.items() if cell in entry[-1]]
    layouts = ["single", "mixed", "mixed", "chain", "switched"]
    layout = pick(*layouts, *["Darcy"] * (cell in WITH_FLUXES), *["Stokes"] * (cell in PLANE))
    fields = {
        "single": (pick(*names),),
        "Darcy": ("RT1", "DG0"),
        "Stokes": ("vector P2", "P1"),
    }.get(layout, (pick(*names), pick(*(name for name in names if name != "vector S3"))))
    sources = [("P1",), ("DG0",), ("P1",), *[("vector P2", "RT1"), ("iso",)] * (cell in PLANE)]
    controls = pick(*sources)
    inside = "quadrature" in fields
    facets = () if inside or cell == "prism" else ("ds", "dS")
    measure = pick("dx", "dx(tag)", *facets, *["points"] * (not inside))
    boundary = pick("Dirichlet", "Dirichlet", *["penalty"] * bool(facets))
    flags = [bool(flag) for flag in random.random(3) < (0.35, 0.5, 0.2)]
    style = style_of(seed, cell, layout, fields, *flags)
    controls = controls if style.source == "plain" else ("P1",)
    forms = (cell, layout, fields, controls, boundary, measure, *flags, style)

    random = np.random.default_rng([seed, 1])

    def units(count, digits):
        return tuple((10 ** random.uniform(-digits, digits, count)).tolist())

    field_units, (length,) = units(2, 9), units(1, 6)
    coupling = pick(0.3, 0.3, 1e-12, 0.0)
    return Draw(
        seed,
        *forms,
        loss=pick("none", "none", "Huber", "Cauchy", "SmoothL1"),
        solver=pick("auto", *SOLVERS),
        shortcuts=pick(True, True, False),
        couplings=(pick(coupling, 0.0), coupling),
        loads=(1.0, pick(1.0, 1.0, 0.0)),
        length=length,
        field_units=field_units,
        # In the second case the matrix stays symmetric, if it was.
        equation_units=pick(units(2, 9), units(2, 9), tuple(1 / u for u in field_units)),
        control_units=units(3, 9),
    )
