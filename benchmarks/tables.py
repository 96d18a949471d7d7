"""Time and memory of `read_measurements` on synthetic tables, beside `numpy.loadtxt`.

    python benchmarks/tables.py [ROWS]

Each reading is a process of its own, and the best of three counts. The memory is the growth of
the peak resident size. NumPy reads the same numbers from the nearest file that it accepts.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np

import dolfinx_regls as regls

NAMED = {"delimiter": ",", "usecols": (1, 2, 3, 4)}
# The header, the format of a row, and NumPy's options.
TABLES = {
    "commas": ("x,y,value,sigma", "{1},{2},{3},{4}", {"delimiter": ","}),
    "spaces": ("# x y value sigma", "{1} {2} {3} {4}", {}),
    "tabs, CRLF": ("x\ty\tvalue\tsigma\r", "{1}\t{2}\t{3}\t{4}\r", {"delimiter": "\t"}),
    "semicolons": ("x;y;value;sigma", "{1};{2};{3};{4}", {"delimiter": ";"}),
    "decimal commas": ("x;y;value;sigma", "{1};{2};{3};{4}", {"delimiter": ";"}),
    "sensor names": ("sensor,x,y,value,sigma", "S{0}a,{1},{2},{3},{4}", NAMED),
    "gaps": ("x,y,value,sigma", "{1},{2},{3},{4}", {"delimiter": ","}),
    "a comment every 100 rows": ("x,y,value,sigma", "{1},{2},{3},{4}", {"delimiter": ","}),
    "Fortran exponents": ("x,y,value,sigma", "{1},{2},{3}e0,{4}", {"delimiter": ","}),
    "logger": ("time,a,b,c,d", "{0},{1},{2},{3},{4}", {"delimiter": ","}),
    "logger with dates": ("time,a,b,c,d", "{5},{1},{2},{3},{4}", NAMED),
}


def write(name: str, count: int, ours: Path, plain: Path) -> None:
    header, row, _ = TABLES[name]
    numbers = 0.001 + np.random.default_rng(0).random((count, 4))
    if name == "gaps":
        numbers[::50, 2] = np.nan
    stamps = (np.datetime64("2025-03-01T00:00:00") + np.arange(count)).astype(str)
    rows = (
        row.format(k, *(f"{number:.6f}" for number in numbers[k].tolist()), stamps[k])
        for k in range(count)
    )
    if "comment" in name:
        rows = (line + "\n# pause" * (k % 100 == 0) for k, line in enumerate(rows))
    text = "\n".join([header, *rows, ""])
    plain.write_text(text)
    text = text.replace("e0", "D0")
    ours.write_text(text.replace(".", ",") if name == "decimal commas" else text.replace("nan", ""))


def resident(field: str) -> float:
    """In MB."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(reader: str, name: str, path: str) -> None:
    before, start = resident("VmRSS"), time.process_time()
    if reader == "ours":
        regls.read_measurements(path)
    else:
        np.loadtxt(path, skiprows=1, **TABLES[name][2])
    print(time.process_time() - start, resident("VmHWM") - before)


def best(reader: str, name: str, path: Path) -> np.ndarray:
    command = [sys.executable, __file__, reader, name, str(path)]
    return np.array([subprocess.check_output(command).split() for _ in range(3)], float).min(axis=0)


def main(count: int) -> None:
    print("| Table | s | MB | NumPy, s | NumPy, MB | Ratio of time | Ratio of memory |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        ours, plain = Path(folder, "ours.txt"), Path(folder, "plain.txt")
        for name in TABLES:
            write(name, count, ours, plain)
            (s, mb), (s0, mb0) = best("ours", name, ours), best("numpy", name, plain)
            figures = f"{s:.2f} | {mb:.0f} | {s0:.2f} | {mb0:.0f} | {s / s0:.1f} | {mb / mb0:.1f}"
            print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(*sys.argv[1:])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
