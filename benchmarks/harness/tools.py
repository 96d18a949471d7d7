"""The tools, and which problems each of them runs."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

HOME = Path(__file__).resolve().parents[1]
PEERS = HOME / ".peers"
ALL = "ABCDEFGHIJKLM"
RELEASE = "Release 0.2.0"  # install_peers.sh has its commit


@dataclass(frozen=True)
class Tool:
    label: str  # its name, and its method after a comma
    module: str  # in tools/
    problems: str = ALL
    peer: str | None = None  # the folder in .peers with its own Python
    package: Path | None = None  # the folder with the dolfinx_regls that it runs
    options: dict[str, str] = field(default_factory=dict)
    rival: bool = True  # whether it counts for the speed-up over the fastest peer

    @property
    def python(self) -> Path:
        return PEERS / self.peer / "bin" / "python" if self.peer else Path(sys.executable)

    @property
    def installed(self) -> bool:
        folder = PEERS / self.peer if self.peer else self.package
        return folder is None or folder.parent != PEERS or (folder / "installed").exists()


def _adjoint(method: str, label: str, problems: str) -> Tool:
    options = {"method": method}
    return Tool(f"dolfinx-adjoint, {label}", "adjoint_peer", problems, "adjoint", options=options)


# The faster peers come first, since their times cap those of the others.
TOOLS = {
    "data": Tool("the data", "data", rival=False),
    "forward": Tool("one forward solve", "forward", rival=False),
    "reference": Tool("a second source of J*", "reference", "GHJ", rival=False),
    "regls": Tool("dolfinx_regls", "ours", package=HOME.parent, rival=False),
    # It has no `P=`, which M is stated with.
    "release": Tool(RELEASE, "ours", "ABCDEFGHIJKL", package=PEERS / "release", rival=False),
    # Its time-dependent problem has one parameter field for all steps, and first order in time.
    "hippylib": Tool("hIPPYlib, Gauss-Newton-CG", "hippylib_peer", "ABCFGHLM", "hippylib"),
    "least-squares": Tool("SciPy's `least_squares`, differences", "differences", "I"),
    "adjoint-tangents": _adjoint("tangents", "tangents in `least_squares`", "I"),
    "adjoint-lbfgs": _adjoint("lbfgs", "L-BFGS in the regulariser's inner product", "ABCDEFGHJLM"),
    # It is the slower of the two on A to E, and is left out where runs on a field are long.
    "adjoint-scipy": _adjoint("scipy", "SciPy L-BFGS-B", "ABCDEI"),
    "pygimli": Tool("pyGIMLi", "gimli", "K", "pygimli"),
    "simpeg": Tool("SimPEG", "simpeg_line", "K", "simpeg"),
}
