"""The structs of `fastmhe._schema`, allocated and filled in from a specification."""

from fastmhe._estimators.memory.estimator import Memory

__all__ = ["Memory"]
