"""The plugin behind `--public-names`, which fails a run that leaves a public name untouched.

A function, constructor, method or property must be called. A name without code of its own, such
as an exception, must stand in the source of a test that ran.
"""

import inspect
import re
import sys

import pytest

import dolfinx_regls as regls

TOOL = 3  # one of the numbers that sys.monitoring leaves free


def code_of(member):
    for wrapped in ("fget", "func", "__func__"):  # properties, cached ones and class methods
        member = getattr(member, wrapped, member)
    if inspect.isfunction(member) and member.__module__.startswith(regls.__name__):
        return inspect.unwrap(member).__code__
    return None


def public_names():
    """Each name with its code, or with None."""
    found = {}
    for name in regls.__all__:
        value = getattr(regls, name)
        found[name] = code_of(vars(value).get("__init__") if inspect.isclass(value) else value)
        for attribute, member in inspect.getmembers_static(value) if inspect.isclass(value) else ():
            if not attribute.startswith("_") and (code := code_of(member)):
                found[f"{name}.{attribute}"] = code
    return found


class PublicNames:
    def __init__(self):
        self.untouched = public_names()
        monitoring = sys.monitoring
        monitoring.use_tool_id(TOOL, "public names")
        monitoring.register_callback(TOOL, monitoring.events.PY_START, self.note_call)
        for code in filter(None, self.untouched.values()):
            monitoring.set_local_events(TOOL, code, monitoring.events.PY_START)

    def keep(self, condition):
        self.untouched = {n: code for n, code in self.untouched.items() if condition(n, code)}

    def note_call(self, called, _):
        self.keep(lambda _, code: code is not called)
        return sys.monitoring.DISABLE

    def pytest_runtest_call(self, item):
        named = re.findall(r"regls\.(\w+)", inspect.getsource(item.function))
        self.keep(lambda name, code: code or name not in named)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node):
        if left := getattr(node, "workeroutput", None):  # a worker that crashed has none
            self.keep(lambda name, _: name in left["untouched"])

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session):
        if hasattr(session.config, "workeroutput"):
            session.config.workeroutput["untouched"] = list(self.untouched)
        elif self.untouched and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if self.untouched:
            names = ", ".join(self.untouched)
            terminalreporter.write_line(f"No test of this run touches {names}.", red=True)
        else:
            terminalreporter.write_line(f"The run touched all {len(public_names())} public names.")
