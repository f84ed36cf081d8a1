"""The manual and the examples are true: their code runs, and their links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import fastmhe as fm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted(ROOT.glob("docs/*.md"))]
# The heater example needs a log, and has tests of its own.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/[!_]*.py")) if path.stem != "heater"]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_script(path, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.filterwarnings("error:.*samples failed")
@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.stem)
def test_a_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    script = tmp_path / "page.py"
    script.write_text("\n".join(python_blocks(page)), "utf-8")
    run_script(script, tmp_path, monkeypatch)
    assert "nan" not in capsys.readouterr().out.split()


@pytest.mark.filterwarnings("error:.*samples failed")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs(example, tmp_path, monkeypatch, capsys):
    run_script(example, tmp_path, monkeypatch)
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for name in fm.__all__:
        assert f"fm.{name}" in reference
    for owner in (fm.MHE, fm.MultiModelMHE, fm.Model, fm.Estimate, fm.History):
        for name in dir(owner):
            assert name.startswith("_") or re.search(rf"[`.]{name}\b", reference), name
