"""The estimation methods, in Numba. They are compiled once and serve every model.

Only `state`, `status` and `loader` are imported at run time. The other modules are imported by the
process that compiles them: see `fastmhe._codegen.build`.
"""
