"""Worked problems, shared by the demo, the tests, the studies and the benchmarks."""

from types import MappingProxyType

from fastmhe._problems.chains import chain, saturated_chain
from fastmhe._problems.problem import Problem, Setup
from fastmhe._problems.quadrotor import QUADROTOR
from fastmhe._problems.small import CART, COSINE, ONE_SIDED, REACTOR

__all__ = ["PROBLEMS", "SUITE", "Setup", "Problem", "chain"]

_SUITE = (COSINE, ONE_SIDED, REACTOR, CART, chain(6), chain(12))

SUITE = tuple(problem.name for problem in _SUITE)
PROBLEMS = MappingProxyType(
    {problem.name: problem for problem in (*_SUITE, QUADROTOR, saturated_chain(4))}
)
