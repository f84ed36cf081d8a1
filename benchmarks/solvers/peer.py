"""What the benchmark asks of another solver."""

import importlib.util
from abc import ABC, abstractmethod

from benchmarks.cases import Case
from benchmarks.timing import Pass


def lacking(*modules: str) -> str | None:
    absent = [name for name in modules if importlib.util.find_spec(name) is None]
    return f"needs {' and '.join(absent)}: `pip install -e '.[peers]'`" if absent else None


class Peer(ABC):
    """Built as `Peer(case, tol, **options)`, with one value for each of its `choices`."""

    name: str
    # The option, if any, whose values are so unlike that each gets a search of its own.
    family: str | None = None

    @staticmethod
    @abstractmethod
    def missing() -> str | None:
        """What to install, if anything."""

    @staticmethod
    @abstractmethod
    def choices(case: Case) -> dict[str, list]:
        """The values to try for each option, the likeliest first."""

    @staticmethod
    def ignored(options: dict) -> tuple[str, ...]:
        """The options that have no effect, given the others."""
        return ()

    @abstractmethod
    def run(self, slides: int | None = None) -> Pass:
        """Slide on from the case's first full window, by default to the end of its log."""
