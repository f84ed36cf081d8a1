"""What a run of the benchmark covers."""

import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cases import Case, make_case
from benchmarks.solvers.acados import Acados
from benchmarks.solvers.dompc import DoMpc
from benchmarks.solvers.nlp import Fatrop, Ipopt

PEERS = {peer.name.lower(): peer for peer in (Acados, Fatrop, Ipopt, DoMpc)}
QUICK_SLIDES = 30


def progress(message: str) -> None:
    print(f"... {message}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Options:
    """`peers` holds only those that are installed. `quick` shortens logs and sweeps."""

    problems: tuple[str, ...]
    peers: tuple[str, ...]
    rounds: int
    seed: int = 0
    quick: bool = False
    memory: bool = True
    baseline: Path | None = None

    def case(self, name: str, horizon: int | None = None, timed: int | None = None) -> Case:
        return make_case(name, self.seed, horizon, timed or (QUICK_SLIDES if self.quick else None))
