"""What battery.py, imu.py and robot.py share: reading arrays, and the command itself."""

import argparse
import sys
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Log(NamedTuple):
    """`truth` is NaN where it is unknown. `setup` is what else the estimators must be told."""

    Y: np.ndarray
    U: np.ndarray
    truth: np.ndarray
    setup: dict


def read_arrays(path, shapes, optional=()):
    """The arrays of a .npz file. A letter in a shape is a length that must agree among them."""
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path} is not a .npz file. It should hold {', '.join(shapes)}.")
    try:
        with np.load(path) as archive:
            arrays = {name: np.asarray(archive[name], float) for name in shapes if name in archive}
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} does not hold readable numbers: {error}") from None
    if absent := [name for name in shapes if name not in arrays and name not in optional]:
        raise ValueError(f"{path} lacks the arrays {', '.join(absent)}.")
    lengths = {}
    for name, array in arrays.items():
        for letter, length in zip(shapes[name], array.shape, strict=False):
            if isinstance(letter, str):
                lengths.setdefault(letter, length)
        shape = tuple(lengths.get(size, size) for size in shapes[name])
        if array.shape != shape:
            raise ValueError(f"{path}: {name} has the shape {array.shape}, and needs {shape}.")
    return arrays


def methods(mhe, ekf):
    return {"MHE": mhe.run, "EKF": ekf.run, "smooth": mhe.smooth}


def rms_and_share(errors, inside):
    """The RMS error and the percentage inside, over the samples whose truth is known."""
    known = np.isfinite(errors)
    if not known.any():
        return None
    return float(np.sqrt(np.mean(errors[known] ** 2))), float(100 * np.mean(inside[known]))


def command(description, simulate, read, estimators, errors, unit):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("log", nargs="?", type=Path, help="a real log (default: a simulated one)")
    path = parser.parse_args().log
    try:
        log = read(path) if path else simulate()
        for name, method in methods(*estimators(log)).items():
            started = time.process_time()
            history = method(log.Y, log.U)
            seconds = time.process_time() - started
            if score := rms_and_share(*errors(history, log)):
                result = f"error {score[0]:.3f} {unit}, {score[1]:.0f}% inside the 95% region"
            else:
                result = f"ends at {np.round(history.x[-1], 3)}, and the log holds no truth"
            print(f"{name:<6} {result}, {1e6 * seconds / len(log.Y):.0f} us per sample")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
