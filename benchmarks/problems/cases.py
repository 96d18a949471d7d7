"""The problems and their sizes. All elements are P1, and the quadrature has degree 2.

elliptic     -Δy = u, y = 0 on the boundary, u₀ = 1, z = 1,  J = ½∫(y - z)² + weight/2 ∫u²
coefficient  -div(exp(u) ∇y) = 0, y = x₂ where x₂ is 0 or 1, u₀ = 0, z = y(true_coefficient),
             J = ½∫(y - z)² + weight/2 ∫(|∇u|² + u²)
heat         y_t - ν Δy = u, y = 0 on the boundary and at t = 0, u₀ = 0, z = 1
burgers      y_t + y y_x - ν y_xx = u, y = u = 0 at the ends, u₀ = 0, z = y(0) = a step

The last two take backward Euler steps to T = 1, with one control for each step, and
J = Σ dt (½∫(y - z)² + weight/2 ∫u²) over the steps.

The other kinds have synthetic readings d with noise σ, and
J = ½ Σ ((reading - d)/σ)² + weight/2 ∫(|∇u|² + u²). Each is described in its file in models/.
"""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Case:
    """A problem at one size.

    n is the number of cells along an edge, of interior nodes for Burgers, or of cells between two
    electrodes. For the resistivity line `optimum` is the χ² at which a run ends, and otherwise J*.
    """

    name: str
    kind: str
    dimension: int
    n: int
    weight: float
    optimum: float | None = field(default=None, repr=False)
    steps: int = 0
    sources: int = 0
    receivers: int = 0  # of a survey, if they are not as many as its sources
    nu: float = 0.0

    @property
    def has_readings(self) -> bool:
        return self.kind not in ("elliptic", "coefficient", "heat", "burgers")

    def resized(self, **sizes: int | None) -> "Case":
        """The same problem with other sizes, for which J* is not known."""
        changed = {key: size for key, size in sizes.items() if size and size != getattr(self, key)}
        if not changed:
            return self
        return replace(self, **changed, optimum=1.0 if self.kind == "resistivity" else None)


# compare.py fails if a tool gets below a J*. Those of F to J are from other programs than ours:
# G, H and J: `run.py reference`. F: `run.py hippylib`. I: `run.py adjoint-tangents`.
# Those of L and M are from `run.py regls --until tight`, and `run.py hippylib` reaches them.
_CASES = (
    Case("A", "elliptic", 2, 256, 1e-3, 0.2561823831),
    Case("B", "elliptic", 2, 256, 1e-6, 0.0447514135),
    Case("C", "coefficient", 2, 256, 1e-6, 3.760171938e-6),
    Case("D", "heat", 2, 64, 1e-3, 0.09243773416, steps=100, nu=0.1),
    Case("E", "burgers", 1, 50, 0.05, 0.0588215734, steps=50, nu=0.01),
    Case("F", "coefficient", 3, 32, 1e-6, 1.1082091472e-6),
    Case("G", "survey", 2, 90, 5.0, 437.27252302, sources=32),
    Case("H", "survey", 3, 24, 5.0, 61.199792221, sources=16),
    Case("I", "calibration", 3, 6, 0.0, 356.00807722, steps=5),
    Case("J", "waveform", 2, 28, 1e4, 2597.2779791, steps=1000, sources=4),
    Case("K", "resistivity", 2, 6, 2.0, 1.0, sources=48),
    Case("L", "elastic", 3, 26, 100.0, 775.82164627),
    Case("M", "stokes", 3, 24, 300.0, 1014.81849117),
)
FULL = {case.name: case for case in _CASES}
_TINY = {
    "A": {"n": 12},
    "B": {"n": 12},
    "C": {"n": 12},
    "D": {"n": 8, "steps": 5},
    "E": {"n": 10, "steps": 10},
    "F": {"n": 4},
    "G": {"n": 12, "sources": 4},
    "H": {"n": 5, "sources": 3},
    "I": {"n": 2, "steps": 2},
    "J": {"n": 6, "steps": 60},
    "K": {"sources": 8},
    "L": {"n": 3},
    "M": {"n": 3},
}
TINY = {name: FULL[name].resized(**sizes) for name, sizes in _TINY.items()}
SIZES = {"full": FULL, "tiny": TINY}
