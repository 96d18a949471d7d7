"""Spares the forms that tests compile with plain DOLFINx the work that is the same for all."""

import atexit
import functools
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import cffi

# With other flags than a form gets, GCC just reads the header as usual.
FORM_FLAGS = ["-fPIC", "-std=c17", "-O0", "-g0"]


class DirectFinder(importlib.machinery.FileFinder):
    """FFCx would list its whole cache to find one form in it."""

    def find_spec(self, name, target=None):
        path = Path(self.path) / (name + importlib.machinery.EXTENSION_SUFFIXES[0])
        if name.startswith("libffcx_") and path.is_file():
            return importlib.util.spec_from_file_location(name, path)
        return super().find_spec(name, target)


def speed_up_compiling():
    importlib.machinery.FileFinder = DirectFinder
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
        set_source = cffi.FFI.set_source

        def with_header(*arguments, extra_compile_args=(), **options):
            flags = [*extra_compile_args, "-include", str(header)]
            set_source(*arguments, extra_compile_args=flags, **options)

        cffi.FFI.set_source = with_header
