"""One state equation: its solve, tangent and adjoint."""
