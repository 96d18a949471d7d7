"""The Markdown tables, from the runs of each tool on each problem."""

import statistics

from .launch import Run
from .tools import RELEASE, TOOLS

Results = dict[str, list[Run]]  # by tool


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def has_finished(name: str, runs: list[Run]) -> bool:
    expected = "stopped" if name == "forward" else "reached"
    return bool(runs) and all(run["status"] == expected for run in runs)


def median(runs: list[Run], key: str = "seconds") -> float:
    return statistics.median(run[key] for run in runs)


def seconds(name: str, runs: list[Run]) -> tuple[float, bool] | None:
    """A tool's time, and whether that is only a lower bound."""
    if has_finished(name, runs):
        return median(runs), False
    if runs and runs[-1]["status"] in ("cap", "stopped"):
        return min(runs[-1]["seconds"], runs[-1]["cap"]), True
    return None


def ratio(times: list[tuple[float, bool]], unit: float) -> str:
    """The shortest of the times over the unit."""
    if not times:
        return ""
    shortest, bound = min(times)
    return f"{'> ' * bound}{figure(shortest / unit)}"


def speed_up(results: Results, names: list[str]) -> str:
    """The time of the fastest of some tools over ours. One that stalled does not count."""
    if not has_finished("regls", results.get("regls", [])):
        return ""
    counted = [name for name in names if results[name][-1]["status"] != "stopped"]
    times = [time for name in counted if (time := seconds(name, results[name]))]
    text = ratio(times, median(results["regls"]))
    return text and f"**{text}×**"


def share_of_release(results: Results) -> str:
    """Our time over that of the release."""
    release = seconds("release", results.get("release", []))
    if not release or not has_finished("regls", results.get("regls", [])):
        return ""
    return f"{'< ' * release[1]}{median(results['regls']) / release[0]:.2f}"


def describe_time(problem: str, name: str, runs: list[Run], brief: bool = False) -> str:
    if not (time := seconds(name, runs)):
        return runs[-1]["status"]
    if not time[1]:
        return figure(time[0])
    last = runs[-1]
    if brief and last["status"] == "cap":
        return f"> {figure(time[0])}"
    notes = ["cap" if last["status"] == "cap" else "stalled"]
    if last.get("objective") is not None:
        excess = last["objective"] / last["optimum"]
        notes.append(f"χ² = {excess:.2f}" if problem == "K" else f"J/J* − 1 = {excess - 1:.0e}")
    return f"> {figure(time[0])} ({', '.join(notes)})"


def make_row(problem: str, name: str, results: Results) -> list[str]:
    runs, time = results[name], seconds(name, results[name])
    row = [problem, TOOLS[name].label, describe_time(problem, name, runs), "", "", "", ""]
    if time:
        counted = runs[-1:] if time[1] else runs
        row[3] = str(len(counted))
        if "peak_mib" in runs[-1]:
            solves = median(counted, "linear_solves")
            row[4] = f"{'> ' * time[1]}{solves:,.0f}" if solves else ""
            row[5] = f"{median(counted, 'peak_mib'):.0f}"
        if has_finished("forward", results.get("forward", [])):
            row[6] = ratio([time], median(results["forward"]))
    return row


def make_summary(problem: str, results: Results) -> list[str]:
    def cell(name: str | None) -> str:
        return describe_time(problem, name, results[name], brief=True) if name in results else ""

    rivals = [name for name in results if TOOLS[name].rival and seconds(name, results[name])]

    def rank(name: str) -> tuple[bool, float]:
        """Those that finished by their time, and then the others by how near they came."""
        time, bound = seconds(name, results[name])
        return bound, (results[name][-1].get("objective") or float("inf")) if bound else time

    best = min(rivals, key=rank, default=None)
    costs = make_row(problem, "regls", results)[4:6] if "regls" in results else ["", ""]
    release = cell("release") if problem in TOOLS["release"].problems else "cannot state it"
    peer = [TOOLS[best].label.split(",")[0] if best else "", cell(best), speed_up(results, rivals)]
    ours = [cell("regls"), *costs, cell("forward")]
    return [problem, *ours, release, share_of_release(results), *peer]


def make_default_stop(problem: str, results: Results) -> list[str]:
    row, times = [problem], []
    for name in ("regls", "release"):
        runs = [run for run in results.get(name, []) if "cap" in run]
        if not runs:
            row += ["", "", ""]
        elif all(ends := [run.get("end") for run in runs]):
            times.append((median(ends), False))
            excess = runs[-1]["objective"] / runs[-1]["optimum"] - 1
            row += [figure(median(ends)), f"{median(ends, 'linear_solves'):.0f}", f"{excess:.0e}"]
        else:
            times.append((runs[-1]["cap"], True))
            row += [f"> {figure(runs[-1]['cap'])} (cap)", "", ""]
    comparable = len(times) == 2 and not times[0][1]
    return [*row, f"**{ratio(times[1:], times[0][0])}×**" if comparable else ""]


def markdown(heading: str, rows: list[list[str]], words: tuple[int, ...] = (0,)) -> str:
    """`words` are the columns that hold no figures."""
    names = heading.split(" | ")
    rule = ["---" if column in words else "---:" for column in range(len(names))]
    return "\n".join(f"| {' | '.join(row)} |" for row in [names, rule, *rows])


def make_tables(problems: dict[str, Results], to_default_stop: str) -> str:
    problems = dict(sorted(problems.items()))
    tables = [
        markdown(
            f"Problem | Ours, s | Linear solves | Peak MiB | Forward solve, s | {RELEASE}, s | "
            "Ours over it | Fastest peer | Its s | Speed-up on it",
            [make_summary(problem, results) for problem, results in problems.items()],
            words=(0, 7),
        ),
        markdown(
            "Problem | Tool | Seconds | Runs | Linear solves | Peak MiB | Forward solves",
            [
                make_row(problem, name, results)
                for problem, results in problems.items()
                for name in TOOLS
                if name in results
            ],
            words=(0, 1),
        ),
    ]
    if rows := [
        make_default_stop(key, problems[key]) for key in problems if key in to_default_stop
    ]:
        columns = "Linear solves | J/J* − 1"
        heading = f"To the default stop | Ours, s | {columns} | {RELEASE}, s | {columns}"
        tables.append(markdown(f"{heading} | Speed-up", rows))
    return "\n\n".join(tables)
