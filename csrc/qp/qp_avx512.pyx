"""The QP solver, built for AVX-512."""

from qp.solver cimport describe_solver


def describe(size_t address, Py_ssize_t n):
    return describe_solver(address, n)
