"""The solver, in Numba. It is compiled once and serves every model.

Only `loader` and `qp` are imported at run time. The other modules are imported by the process that
compiles them: see `fastmhe._codegen.build`.
"""
