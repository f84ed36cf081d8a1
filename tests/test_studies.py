"""The command that reproduces the papers' studies, on one trial of each."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")

CHECKOUT = Path(__file__).parents[1]


def command(*arguments):
    line = [sys.executable, "-m", "benchmarks.studies", *map(str, arguments)]
    return subprocess.run(line, cwd=CHECKOUT, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("studies")
    finished = command("--trials", 1, "--out", out)
    assert finished.returncode == 0, finished.stderr
    return out


def rows(page, label):
    """The cells that follow `label` in each table row that it begins."""
    return [cells.split(" | ") for cells in re.findall(rf"^\| {label} \| (.*) \|$", page, re.M)]


def test_docs_page_has_every_table_and_figure(folder):
    results = (folder / "results.md").read_text(encoding="utf-8")
    page = (CHECKOUT / "docs/studies.md").read_text(encoding="utf-8")
    headers = re.findall(r"^(\|.*)\n\| ---", results, re.M)
    assert headers
    assert [header for header in headers if header not in page] == []
    figures = {path.name for path in folder.glob("*.png")}
    assert figures == set(re.findall(r"\(figures/(.*?)\)", page))
    assert all((CHECKOUT / "docs/figures" / name).exists() for name in figures)
    assert "n/a" not in results


def test_studies_without_noise_give_the_independent_answers(folder):
    results = (folder / "results.md").read_text(encoding="utf-8")
    independent, ours = (rows(results, label)[0] for label in ("independent", "ours"))
    assert list(map(float, ours)) == pytest.approx(list(map(float, independent)), abs=0.05)
    # Without noise, the linear model from ψ is the plant itself.
    assert float(rows(results, "F computed from ψ")[0][0]) < 1e-12


def test_unknown_study_is_refused_by_name():
    assert "there is no study 'tides'" in command("tides").stderr
