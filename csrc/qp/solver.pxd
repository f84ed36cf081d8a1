# The solver's table of routines. Each qp_*.pyx builds it for one instruction set.
#
# The units are inlined whole, which is how constant sizes reach the kernels. They call the large
# routines through this table, so that each is compiled once.

from qp.arrival cimport next_root, tail_gradient
from qp.barrier cimport Inequality
from qp.covariances cimport all_covariances, last_covariance, relax
from qp.interior_point cimport solve_without_inequalities
from qp.marginals cimport row_variances
from qp.objective cimport merit, objective
from qp.riccati cimport factor_roots, riccati, solve_roots
from qp.root_form cimport Rotation, RowUpdate
from qp.rows cimport row_scale
from qp.strategy cimport prepare, solve
from qp.sweeps cimport filter_covariances, smooth_covariances, specialize_sweeps
from qp_schema cimport QpSolver


cdef inline tuple describe_solver(size_t address, Py_ssize_t n):
    """Fills in a QpSolver for n states. Returns the sizes of the records that only it reads."""
    cdef QpSolver* solver = <QpSolver*>address
    solver.solve = solve
    solver.solve_without_inequalities = solve_without_inequalities
    solver.prepare = prepare
    solver.riccati = riccati
    solver.objective = objective
    solver.merit = merit
    solver.row_scale = row_scale
    solver.relax = relax
    solver.last_covariance = last_covariance
    solver.all_covariances = all_covariances
    solver.row_variances = row_variances
    solver.next_root = next_root
    solver.tail_gradient = tail_gradient
    solver.filter_covariances = filter_covariances
    solver.smooth_covariances = smooth_covariances
    specialize_sweeps(solver, n)
    solver.factor_roots = factor_roots
    solver.solve_roots = solve_roots
    return sizeof(RowUpdate), sizeof(Rotation), sizeof(Inequality)
