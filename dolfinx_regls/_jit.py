"""Compiles the C code of FFCx without its lock, and without making Python modules of it.

FFCx claims a form by creating its C file in the cache, and others wait for it to finish. After a
kill they wait in vain, and nothing tells that lock from one of a live job on another machine. Here
a form is built in a private folder, and one atomic rename puts it into `regls/` in the cache. What
FFCx has finished in the cache itself is read too, but nothing there is written.

Most of the time for a small form would go into setuptools, Python's headers and the start of the
compiler. So the kernels become a plain shared library, which also takes in the forms that will be
needed next. Each of these gets an entry of its own in the cache, which does not depend on the rest.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import sysconfig
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cffi
import ffcx.codegeneration
import ufl
from ffcx.codegeneration import jit

from . import _compat
from ._errors import InputError

_FOLDER, _LIBRARY = "regls", "kernels.so"
_PREAMBLE = "#ifndef _XOPEN_SOURCE\n#define _XOPEN_SOURCE 700\n#endif"
"""FFCx counts on Python's headers to declare the Bessel functions, which are not standard C."""
_SHOWN_LINES = 8
"""So many of a failed compiler's last lines are shown. They hold an error with its context."""
_FAILURES = (Exception, ufl.algorithms.check_arities.ArityMismatch)


class _NotCompiledError(Exception):
    """Its argument is FFCx's name for the module."""


@contextmanager
def _wrapping(name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """FFCx has no option for this, and tells the name of a module to no one else."""
    plain = getattr(jit, name)
    setattr(jit, name, partial(wrapper, plain))
    try:
        yield
    finally:
        setattr(jit, name, plain)


def _entry(cache_dir: Path, module: str) -> Path:
    return cache_dir / _FOLDER / f"{module}.kernels"


@cache
def _types() -> Any:
    """What DOLFINx asks of a compiled module: the structs of UFCx."""
    ffi = cffi.FFI()
    structs = jit.UFC_INTEGRAL_DECL + jit.UFC_FORM_DECL + jit.UFC_EXPRESSION_DECL
    # cffi 1.17 knows complex types only in compiled modules. Here only pointers refer to them.
    ffi.cdef((jit.UFC_HEADER_DECL.format("float64") + structs).replace(" _Complex", ""))
    return SimpleNamespace(ffi=ffi)


def _load(plain: Callable[..., Any], module: str, names: Any, cache_dir: Path, timeout: int) -> Any:
    if (path := _entry(cache_dir, module) / _LIBRARY).exists():
        library, (name,) = ctypes.CDLL(str(path)), names  # ctypes never unloads a library
        address = ctypes.addressof(ctypes.c_char.in_dll(library, name))
        return [_types().ffi.cast(f"ufcx_{name.partition('_')[0]} *", address)[0]], _types()
    if all((cache_dir / f"{module}{suffix}").exists() for suffix in (".c.cached", ".c")):
        return plain(module, names, cache_dir, timeout)
    raise _NotCompiledError(module)


def _compile(along: Iterable[Any], plain: Callable[..., Any], objects: Any, **settings: Any) -> Any:
    """Stand in for `compile_forms` or `compile_expressions` of FFCx, for one object."""
    with _wrapping("get_cached_module", _load):
        try:
            return plain(objects, **settings)
        except _NotCompiledError as missing:
            (module,) = missing.args
        needed = {module: _compat.c_source(objects, settings["options"], module)}
        sources = dict(needed)
        for other in along:
            with suppress(*_FAILURES):  # it is reported if it is needed, and under its own name
                try:
                    plain([other], **settings)
                except _NotCompiledError as missing:
                    if (name := missing.args[0]) not in sources:
                        sources[name] = _compat.c_source([other], settings["options"], name)
        try:
            _build(sources, settings)
        except RuntimeError:
            if sources == needed:
                raise
            _build(needed, settings)
        return plain(objects, **settings)


def _build(sources: Mapping[str, str], settings: Mapping[str, Any]) -> None:
    """Make one library of the C code of some modules, and enter it into the cache for each."""
    private = settings["cache_dir"] / _FOLDER / f"partial-{uuid.uuid4().hex}"
    private.mkdir(parents=True)
    try:
        (private / "kernels.c").write_text(
            "\n".join([_PREAMBLE, *sources.values()]), encoding="utf-8"
        )
        for command in _commands(settings):
            _run(command, private, verbose=settings.get("cffi_verbose", False))
        for module in sources:
            (folder := private / module).mkdir()
            try:
                (folder / _LIBRARY).hardlink_to(private / _LIBRARY)
            except OSError:  # not every file system has links
                shutil.copy(private / _LIBRARY, folder)
            entry = _entry(settings["cache_dir"], module)
            try:
                folder.rename(entry)
            except OSError:
                if not (entry / _LIBRARY).exists():  # or else another job has been quicker
                    raise
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _commands(settings: Mapping[str, Any]) -> list[list[str]]:
    """Return the commands to compile and to link, from the same variables as setuptools reads.

    They are two, since a flag such as -Ofast would make the linker change the process's rounding.
    """

    def own(name: str) -> str:
        return str(sysconfig.get_config_var(name) or "")

    given, linker = os.environ.get, own("LDSHARED")
    compiler = given("CC", own("CC"))
    if linker.startswith(own("CC")):
        linker = compiler + linker.removeprefix(own("CC"))
    flags = [given("CFLAGS", own("CFLAGS")), given("CPPFLAGS", ""), own("CCSHARED")]
    compiling = shlex.split(" ".join([compiler, *flags]))
    compiling += ["-g"] * settings.get("cffi_debug", False)
    compiling += ["-I", ffcx.codegeneration.get_include_path(), "-std=c17"]
    compiling += ["-Werror=implicit-function-declaration"]  # whose result would be taken for an int
    compiling += [*settings.get("cffi_extra_compile_args", ()), "-fvisibility=default"]
    flags = [given(name, "") for name in ("LDFLAGS", "CFLAGS", "CPPFLAGS")]
    linking = shlex.split(" ".join([given("LDSHARED", linker), *flags]))
    libraries = [f"-l{name}" for name in ("m", *(settings.get("cffi_libraries") or ()))]
    return [
        [*compiling, "-c", "kernels.c", "-o", "kernels.o"],
        [*linking, "kernels.o", *libraries, "-o", _LIBRARY],
    ]


def _run(command: Sequence[str], folder: Path, *, verbose: bool) -> None:
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
    except FileNotFoundError:
        raise RuntimeError(
            f"the C compiler {command[0]} was not found. Install it, or name another in the "
            "environment variable CC."
        ) from None
    if verbose:
        print(shlex.join(command), done.stdout + done.stderr, sep="\n")
    if done.returncode:
        cause = "\n".join(done.stderr.splitlines()[-_SHOWN_LINES:])
        raise RuntimeError(f"{command[0]} ended with the status {done.returncode}. {cause}")


@contextmanager
def compiling(what: str, along: Iterable[ufl.Form] = ()) -> Iterator[None]:
    """Compile within the block without the lock. A failure becomes an InputError about `what`.

    Args:
        what: The name of the form or expression.
        along: Forms that will be needed soon. They are read only if a form has to be compiled.
    """
    try:
        with (
            _wrapping("compile_forms", partial(_compile, along)),
            _wrapping("compile_expressions", partial(_compile, ())),
        ):
            yield
    except _FAILURES as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = str(error) or f"{type(error).__name__} in its function {place.name}"
        if "cache load failed" in cause:  # DOLFINx has printed why, on the rank that failed
            cause += (
                " A host that does not see the first rank's form cache needs a C compiler and a "
                "cache that it can write to. Or put XDG_CACHE_HOME on a shared file system."
            )
        raise InputError(f"DOLFINx cannot compile {what}: {cause}") from error
