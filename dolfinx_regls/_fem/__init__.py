"""Layer 3: state equations, residual terms and controls. Only this layer knows UFL and DOLFINx."""
