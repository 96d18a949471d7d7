"""The eight tables of Onwunta and Royer, each cell as "ours (the paper's)".

A dash marks a run that did not converge within 300 iterations.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import burgers
import common
import elliptic

import dolfinx_regls as regls

THETAS = (0.0, 1e-6, 1e-4, 1e-2, 0.1, 0.5)
Rows = dict[tuple[float, float], tuple[int | None, ...]]
"""For each (eps_R, eps_g), the paper's figure for each θ."""


@dataclass(frozen=True)
class Experiment:
    title: str
    make_problem: Callable[[], regls.Problem]
    state_solves: Rows
    jacobian_products: Rows


EXPERIMENTS = {
    "elliptic-0": Experiment(
        "Elliptic, z = 0",
        partial(elliptic.make_problem, 42, 0.0),
        {
            (1e-3, 1e-4): (26, 26, 26, 26, 26, 39),
            (1e-6, 1e-4): (31, 31, 31, 31, 32, 231),
            (1e-9, 1e-4): (33, 33, 33, 33, 34, None),
        },
        {
            (1e-5, 1e-4): (441, 243, 173, 99, 57, 48),
            (1e-7, 1e-4): (646, 448, 370, 206, 133, 150),
            (1e-9, 1e-4): (728, 530, 452, 264, 177, None),
        },
    ),
    "elliptic-1": Experiment(
        "Elliptic, z = 1",
        partial(elliptic.make_problem, 42, 1.0),
        {
            (1e-2, 1e-4): (24, 24, 24, 24, 24, 23),
            (1e-2, 1e-6): (28, 28, 28, None, None, None),
            (1e-2, 1e-8): (30, 30, None, None, None, None),
        },
        {
            (1e-2, 1e-4): (357, 157, 111, 59, 39, 22),
            (1e-2, 1e-6): (521, 281, 173, None, None, None),
            (1e-2, 1e-8): (603, 331, None, None, None, None),
        },
    ),
    "burgers-0.1": Experiment(
        "Burgers, ν = 0.1",
        partial(burgers.make_problem, 0.1),
        {
            (1e-2, 1e-3): (17, 17, 17, 17, 17, 16),
            (1e-2, 1e-4): (19, 19, 19, 19, 27, 23),
            (1e-2, 1e-6): (21, 21, 23, 39, 49, 43),
        },
        {
            (1e-2, 1e-3): (232, 102, 76, 39, 28, 15),
            (1e-2, 1e-4): (312, 128, 94, 54, 32, 18),
            (1e-2, 1e-6): (394, 152, 112, 62, 49, 28),
        },
    ),
    "burgers-0.01": Experiment(
        "Burgers, ν = 0.01",
        partial(burgers.make_problem, 0.01),
        {
            (1e-2, 1e-3): (18, 18, 18, 18, 18, 26),
            (1e-2, 1e-4): (21, 21, 21, 21, 38, 36),
            (1e-2, 1e-6): (27, 27, 50, 78, 96, 92),
        },
        {
            (1e-2, 1e-3): (331, 159, 111, 69, 39, 19),
            (1e-2, 1e-4): (454, 222, 148, 82, 47, 24),
            (1e-2, 1e-6): (700, 304, 187, 107, 76, 52),
        },
    ),
}


def measure(experiment: Experiment, step: str) -> list[regls.Result]:
    """One run for each θ. Tolerances only end the iteration, so the tightest run holds all rows."""
    eps_R, eps_g = map(min, zip(*experiment.state_solves, strict=True))
    settings = {"preset": "paper", "step": step, "eps_R": eps_R, "eps_g": eps_g, "verbose": False}
    results = []
    for theta in THETAS:
        with experiment.make_problem() as problem, warnings.catch_warnings():
            warnings.simplefilter("ignore", regls.ReglsWarning)  # shown as a dash
            results.append(regls.solve(problem, theta=theta, **settings))
    return results


def counts_at(result: regls.Result, eps_R: float, eps_g: float) -> regls.Counts | None:
    """The work until the stopping test first held."""
    for record in result.history:
        if (2 * record.objective) ** 0.5 <= eps_R or record.scaled_gradient <= eps_g:
            return record.counts
    return None


def tables(experiment: Experiment, results: list[regls.Result]) -> Iterator[str]:
    for name, label in (
        ("state_solves", "state solves"),
        ("jacobian_products", "Jacobian products"),
    ):
        yield f"### {experiment.title}: {label}\n"
        yield "| ε_R | ε_g | " + " | ".join(f"θ = {theta:g}" for theta in THETAS) + " |"
        yield "| --- " * (2 + len(THETAS)) + "|"
        for (eps_R, eps_g), printed in getattr(experiment, name).items():
            ours = [getattr(counts_at(result, eps_R, eps_g), name, None) for result in results]
            cells = [f"{a or '–'} ({b or '–'})" for a, b in zip(ours, printed, strict=True)]
            yield f"| {eps_R:.0e} | {eps_g:.0e} | " + " | ".join(cells) + " |"
        yield ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--step", choices=["cg", "lsqr"], default="cg", help="the step solver")
    parser.add_argument("--only", choices=EXPERIMENTS, help="one pair of tables")
    arguments = parser.parse_args()
    for name, experiment in EXPERIMENTS.items():
        if arguments.only in (None, name):
            common.say("\n".join(tables(experiment, measure(experiment, arguments.step))))


if __name__ == "__main__":
    main()
