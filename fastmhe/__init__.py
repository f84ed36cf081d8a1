"""Moving horizon estimation from NumPy models, in microseconds per sample."""

from fastmhe import _signatures, rotation
from fastmhe._calibration.experiments import Log
from fastmhe._calibration.fitting import fit
from fastmhe._calibration.tuning import tune
from fastmhe._estimators.filters import EKF, KalmanFilter
from fastmhe._estimators.history import History
from fastmhe._estimators.mhe import MHE
from fastmhe._estimators.multi_model import MultiModelMHE
from fastmhe._ext.estimate import Estimate
from fastmhe._formulation.arrival_costs import DeadZoneArrival, ForgettingArrival
from fastmhe._formulation.homotopy import Homotopy
from fastmhe._formulation.losses import L1, Cauchy, Deadband, Huber
from fastmhe._formulation.options import Constraint, Parameter
from fastmhe._interop.adapters import to_control, to_numba
from fastmhe._interop.export.fmu import export_fmu
from fastmhe._interop.export.folder import export_c
from fastmhe._interop.log_files import read_log
from fastmhe._interop.many import run_many
from fastmhe._model import Model
from fastmhe._schema.status import Status
from fastmhe._version import __version__ as __version__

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

for _name in __all__:
    _signatures.simplify(globals()[_name])
