"""Spares each of the suite's thousands of small forms the work that is the same for all."""

import atexit
import functools
import importlib.metadata
import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

# With other flags than a form gets, GCC just reads the header as usual.
FORM_FLAGS = ["-fPIC", "-std=c17", "-O0", "-g0"]


def speed_up_compiling():
    # setuptools reads the metadata of every installed package six times for each form.
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    if "CPPFLAGS" in os.environ or "gcc" not in compiler[0] or not shutil.which(compiler[0]):
        return
    folder = Path(tempfile.mkdtemp(prefix="regls-header-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    header = folder / "python_first.h"
    header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n")
    flags = [*shlex.split(sysconfig.get_config_var("CFLAGS")), *FORM_FLAGS]
    command = [*compiler, *flags, "-I", sysconfig.get_path("include"), "-x", "c-header", header]
    if subprocess.run(command, capture_output=True, check=False).returncode == 0:
        os.environ["CPPFLAGS"] = shlex.join(["-include", str(header)])
