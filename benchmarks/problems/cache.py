"""Keeps meshes and data in benchmarks/.cache, so that every tool reads the same numbers."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

FOLDER = Path(os.environ.get("REGLS_BENCHMARK_CACHE") or Path(__file__).parents[1] / ".cache")
VERSION = 1  # raise it after a change to a mesh, a layout or a forward model

Arrays = tuple[np.ndarray, ...]


def cached(key: object, make: Callable[[], Arrays] | None = None) -> Arrays:
    """The arrays stored under the key. Without `make`, they must be there already."""
    path = FOLDER / f"{hashlib.sha256(repr((VERSION, key)).encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        if make is None:
            raise SystemExit(f"There are no data for {key}. `run.py data` makes them.")
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")  # several ranks may write at once
        np.savez(partial, *make())
        partial.replace(path)
    with np.load(path) as stored:
        return tuple(stored[f"arr_{index}"] for index in range(len(stored.files)))
