"""Writes the synthetic sensor table of conductivity.py. Run it on one rank.

The voltages come from quadratic elements, so that the inversion does not meet its own model.
"""

import conductivity
import mesh_files
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_regls as regls

SENSORS, SIGMA = 150, 1e-3


def main() -> None:
    disk, _, facet_tags = mesh_files.load("disk")
    u = fem.Function(fem.functionspace(disk, ("Lagrange", 1)))
    u.interpolate(conductivity.inclusion)
    states = conductivity.make_states(u, facet_tags, degree=2)

    index = np.arange(SENSORS)  # a sunflower spiral covers the disk evenly
    radius, angle = 0.9 * np.sqrt((index + 0.5) / SENSORS), np.pi * (3 - 5**0.5) * index
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]).round(4)
    voltages = ufl.as_vector([state.y for state in states])
    sensors = regls.PointResidual(voltages, points, np.zeros((SENSORS, len(states))))
    values = regls.Problem(states, u, sensors).predict(sensors)
    values += SIGMA * np.random.default_rng(1).standard_normal(values.shape)

    columns = ["x", "y", *(f"value_{k + 1}" for k in range(len(states))), "sigma"]
    header = "# Synthetic voltages from conductivity_data.py\n" + ",".join(columns)
    table = np.column_stack([points, values, np.full(SENSORS, SIGMA)])
    np.savetxt(conductivity.TABLE, table, "%.6f", ",", header=header, comments="")


if __name__ == "__main__":
    main()
