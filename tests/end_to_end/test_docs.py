"""The code in the docs runs, the reference is complete, and the package installs."""

import ast
import inspect
import math
import re
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from support import ELLIPTIC_OPTIMUM, ROOT, run

import dolfinx_regls as regls

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def code_of(page):
    """The README's first block, the tank, takes long and has a test of its own."""
    return "\n".join(blocks_of(page)[page.name == "README.md" :])


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    if page.name == "README.md":
        assert names["result"].objective == pytest.approx(ELLIPTIC_OPTIMUM, rel=1e-9)
    else:
        assert "assert " in code_of(page)


@pytest.mark.driver
def test_readme_tank_finds_the_objects_as_near_as_it_says(folder, monkeypatch):
    from tank_tomography import find_inclusions

    monkeypatch.chdir(folder)
    exec(compile(blocks_of(PAGES[0])[0], "README.md", "exec"), names := {})
    found, truth = find_inclusions(names["m"]), names["tank"].INCLUSIONS
    errors = [math.ceil(1e3 * math.dist(found[kind], truth[kind][0])) for kind in truth]
    assert "within {} and {} mm".format(*errors) in PAGES[0].read_text()
    assert (folder / "tank.png").exists()


@pytest.mark.quick
@pytest.mark.driver
def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, target, anchor)


@pytest.mark.driver
def test_development_page_maps_the_code():
    text, package = (ROOT / "docs" / "development.md").read_text(), ROOT / "dolfinx_regls"
    for path in re.findall(r"`([\w/]+(?:\.py|/))`", text):
        assert (package / path).exists() or (ROOT / path).exists(), path
    folders = re.findall(r"^\| `(_\w+)/` \|", text, re.MULTILINE)
    assert set(folders) == {init.parent.name for init in package.glob("*/__init__.py")}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    assert folders == [layer for layer in layers if layer in folders]
    assert all((ROOT / "tests" / name.lstrip("_")).is_dir() for name in folders)


@pytest.mark.driver
def test_development_page_names_classes_and_methods_that_exist():
    text = re.sub(r"```.*?```", "", (ROOT / "docs" / "development.md").read_text(), flags=re.DOTALL)
    classes = {node.name: node for node in classes_of_the_package()}
    for name, member in re.findall(r"`([A-Z][a-z]\w*)(?:\.(\w+))?[`(]", text):
        if name not in {"Makefile", "Scalar"}:  # a file and an alias
            members = {getattr(item, "name", "") for item in classes[name].body}
            assert not member or member in members, (name, member)


def classes_of_the_package():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "dolfinx_regls").rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


@pytest.mark.driver
def test_no_two_classes_share_a_name():
    names = Counter(node.name.lstrip("_") for node in classes_of_the_package())
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.driver
def test_each_greek_letter_has_one_row_in_the_notation():
    method = (ROOT / "docs" / "method.md").read_text()
    development = (ROOT / "docs" / "development.md").read_text()
    table = method.split("## Notation")[1].split("\n## ")[0]
    symbols = re.findall(r"\w+", " ".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE)))
    assert len(symbols) == len(set(symbols))
    assert set(re.findall("[α-ωΑ-Ω]", method + development)) <= set(symbols)


@pytest.mark.driver
def test_reference_has_every_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in set(regls.__all__) - {"__version__"}:
        assert f"`{name}" in text
        if call := re.search(rf"`{name}\((.*?)\)` \|", text):
            listed = re.findall(r"(?:^|, )(\w+)", call[1])
            assert listed == list(inspect.signature(getattr(regls, name)).parameters)
    remedies = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert all(f"`{reason.name}`" in remedies for reason in regls.Reason)


@pytest.mark.driver
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_readme_script_runs_from_an_installed_package(source, folder):
    copy, site = folder / "copy", folder / "site"
    shutil.copytree(ROOT / "dolfinx_regls", copy / "dolfinx_regls")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)

    def call(*command):
        subprocess.run(command, cwd=copy, check=True, capture_output=True, timeout=120)

    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if source == "wheel":
        call(*pip, "wheel", *offline, "-w", folder, ".")
        (package,) = folder.glob("dolfinx_regls-*.whl")
    else:
        call("git", "init")
        call("git", "add", ".")
        call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Copy")
        package = f"git+{copy.as_uri()}"
    call(*pip, "install", *offline, "--target", site, package)
    (folder / "script.py").write_text(code_of(PAGES[0]) + "print(regls.__file__)\n")
    output = run("script.py", cwd=folder, environment={"PYTHONPATH": str(site)})
    assert f"J = {ELLIPTIC_OPTIMUM}" in output
    assert str(site) in output
    assert (site / "dolfinx_regls" / "py.typed").exists()


@pytest.mark.driver
def test_no_source_folder_has_a_name_that_tools_pass_over():
    ignored = {line.strip("/") for line in (ROOT / ".gitignore").read_text().splitlines()}
    folders = {init.parent.name for init in (ROOT / "dolfinx_regls").rglob("__init__.py")}
    assert "build" in ignored
    assert not folders & ignored


@pytest.mark.quick
@pytest.mark.driver
def test_version_report():
    report = run("-m", "dolfinx_regls")
    assert regls.__version__ in report
    assert "mumps" in report
    if list(Path(sys.prefix).glob("conda-meta/libblas-*openblas.json")):
        assert "OpenBLAS" in report


@pytest.mark.quick
@pytest.mark.driver
def test_citation_names_this_version():
    assert f"\nversion: {regls.__version__}\n" in (ROOT / "CITATION.cff").read_text()
