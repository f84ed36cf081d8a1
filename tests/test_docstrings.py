"""What help() shows is readable, complete and true."""

import doctest
import inspect
import re

import numpy as np
import pytest

import fastmhe as fm

PUBLIC = {name: getattr(fm, name) for name in fm.__all__ if name != "rotation"}
PUBLIC |= {name: getattr(fm.rotation, name) for name in fm.rotation.__all__}
METHODS = {
    f"{owner.__name__}.{name}": member
    for owner in (fm.MHE, fm.Model, fm.History)
    for name, member in inspect.getmembers(owner, inspect.isroutine)
    if callable(member) and not name.startswith("_")
}
# Only the library builds these.
RESULTS = (fm.Model, fm.Estimate, fm.History, fm.Status)


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_it_names_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    subject = (PUBLIC | METHODS)[name]
    text = inspect.getdoc(subject)
    if subject not in RESULTS:
        words = set(re.findall(r"\w+", text.partition("Example:")[0]))
        assert set(inspect.signature(subject).parameters) - {"self"} <= words
    example = doctest.DocTestParser().get_doctest(text, {"fm": fm, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def test_a_signature_fits_a_few_lines():
    assert str(inspect.signature(fm.MHE)).startswith("(model, *, horizon, Q, R, x0, P0, x_bounds=")
    for subject in (PUBLIC | METHODS).values():
        assert subject in RESULTS or len(str(inspect.signature(subject))) < 330
