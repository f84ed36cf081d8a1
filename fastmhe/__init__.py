"""Moving horizon estimation from NumPy models, in microseconds per sample."""

import importlib as _importlib
import typing as _typing

from fastmhe import _signatures, rotation
from fastmhe._estimators.filters import EKF, KalmanFilter
from fastmhe._estimators.history import History
from fastmhe._estimators.mhe import MHE
from fastmhe._estimators.multi_model import MultiModelMHE
from fastmhe._ext.estimate import Estimate
from fastmhe._formulation.arrival_costs import DeadZoneArrival, ForgettingArrival
from fastmhe._formulation.homotopy import Homotopy
from fastmhe._formulation.losses import L1, Cauchy, Deadband, Huber
from fastmhe._formulation.options import Constraint, Parameter
from fastmhe._model import Model
from fastmhe._schema.status import Status
from fastmhe._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from fastmhe._calibration.experiments import Log
    from fastmhe._calibration.fitting import fit
    from fastmhe._calibration.tuning import tune
    from fastmhe._interop.adapters import to_control, to_numba
    from fastmhe._interop.export.fmu import export_fmu
    from fastmhe._interop.export.folder import export_c
    from fastmhe._interop.log_files import read_log
    from fastmhe._interop.many import run_many

__all__ = [
    "EKF",
    "L1",
    "MHE",
    "Cauchy",
    "Constraint",
    "DeadZoneArrival",
    "Deadband",
    "Estimate",
    "ForgettingArrival",
    "History",
    "Homotopy",
    "Huber",
    "KalmanFilter",
    "Log",
    "Model",
    "MultiModelMHE",
    "Parameter",
    "Status",
    "export_c",
    "export_fmu",
    "fit",
    "read_log",
    "rotation",
    "run_many",
    "to_control",
    "to_numba",
    "tune",
]

# A control loop needs none of these, and starts sooner without them.
_ON_DEMAND = {
    "Log": "_calibration.experiments",
    "fit": "_calibration.fitting",
    "tune": "_calibration.tuning",
    "to_control": "_interop.adapters",
    "to_numba": "_interop.adapters",
    "export_fmu": "_interop.export.fmu",
    "export_c": "_interop.export.folder",
    "read_log": "_interop.log_files",
    "run_many": "_interop.many",
}


def _load(name: str) -> object:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    public = getattr(_importlib.import_module(f"{__name__}.{_ON_DEMAND[name]}"), name)
    _signatures.simplify(public)
    return globals().setdefault(name, public)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Hidden from the type checker, which then reports names that do not exist.
if not _typing.TYPE_CHECKING:
    __getattr__ = _load

for _name in set(__all__) - set(_ON_DEMAND):
    _signatures.simplify(globals()[_name])
