"""Run the battery, IMU and robot examples on real logs, and print docs/real-logs.md's tables."""

import argparse
import importlib.metadata
import itertools
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.native import BUILD, CHECKOUT
from benchmarks.report import environment, table
from benchmarks.solvers.peer import lacking
from benchmarks.studies.study import LEGEND, Study
from benchmarks.timing import interleave

# The examples are scripts, which import their shared module by its bare name.
sys.path.insert(0, str(CHECKOUT / "examples"))
shared, battery, imu, robot = map(importlib.import_module, ["_logs", "battery", "imu", "robot"])

CYCLES = {"US06, 25 °C": "us06_25C", "Mixed, 25 °C": "mixed_25C", "Mixed, 0 °C": "mixed_0C"}
LATE = 2000  # seconds into a cycle, where the voltage curve is flat and the cell not at rest
VQF_TIMES = 2.0 ** np.arange(-1, 10)  # seconds


def timed(job):
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def best_of(jobs, rounds, samples):
    """Each job's result, and its least processor time in microseconds per sample."""
    runs = interleave({name: partial(timed, job) for name, job in jobs.items()}, rounds)
    results = {name: passes[0][1] for name, passes in runs.items()}
    return results, {name: 1e6 * min(t for t, _ in runs[name]) / samples for name in runs}


def afresh(method, log):
    method.__self__.reset()
    return method(log.Y, log.U)


def compare(study, example, logs, unit, rounds, methods=None):
    """Adds a table with a row per log. Returns the errors, by log and method."""
    rows, times, errors = [], [], {}
    for label, log in logs.items():
        chosen = methods(log) if methods else shared.methods(*example.estimators(log))
        jobs = {name: partial(afresh, method, log) for name, method in chosen.items()}
        histories, microseconds = best_of(jobs, rounds, len(log.Y))
        rows.append([label])
        for name, history in histories.items():
            study.samples += len(history)
            study.failed.update(f"{name} {status.name}" for status in history.status[~history.ok])
            errors[label, name], inside = example.errors(history, log)
            error, share = shared.rms_and_share(errors[label, name], inside)
            rows[-1].append(f"{error:.2f} ({share:.0f}%)")
        times.append(list(microseconds.values()))
    rows.append(["µs per sample", *np.mean(times, axis=0).tolist()])
    study.table(example.__name__, [f"Error, {unit}", *jobs], rows)
    return errors


def run_battery(study, folder, rounds, panel):
    logs = {}
    for label, name in CYCLES.items():
        log = logs[label] = battery.read(folder / f"battery_{name}.csv")
        logs[f"{label}, late start"] = shared.Log(*(part[LATE:] for part in log[:3]), log.setup)
    errors = compare(study, battery, logs, "% of capacity", rounds)
    for name in ("MHE", "EKF", "smooth"):
        panel.plot(errors["Mixed, 0 °C", name], label=name, linewidth=1)
    panel.set(ylabel="error, % of capacity")


def run_imu(study, folder, rounds, panel):
    import vqf

    log = imu.read(folder / "imu.npz")
    errors = compare(study, imu, {"Trial 07": log}, "degrees", rounds)
    sensors = [np.ascontiguousarray(part) for part in (log.setup["gyro"], *np.hsplit(log.Y, 2))]

    def online(**settings):
        return vqf.VQF(imu.DT, **settings).updateBatch(*sensors)["quat9D"]

    def offline(**settings):
        return vqf.offlineVQF(*sensors, imu.DT, settings)["quat9D"]

    def angles(q):
        return np.degrees(np.linalg.norm(imu.turns_to_truth(q, log), axis=1))

    def rms(q):
        return float(np.sqrt(np.nanmean(angles(q) ** 2)))

    # Our Q and R were set for this log, so VQF may suit its time constants to it too.
    grid = [{"tauAcc": a, "tauMag": m} for a, m in itertools.product(VQF_TIMES, repeat=2)]
    jobs = {"VQF": online, "Offline VQF": offline}
    attitudes, microseconds = best_of(jobs, rounds, len(log.Y))
    rows = []
    for name, job in jobs.items():
        scores = [rms(job(**settings)) for settings in grid]
        best = "{:.2f}, at {:g} s and {:g} s".format(min(scores), *grid[np.argmin(scores)].values())
        rows.append([name, f"{rms(attitudes[name]):.2f}", best, microseconds[name]])
    header = ["Error, degrees", "Defaults", "Best `tauAcc` and `tauMag`", "µs per sample"]
    study.table(f"vqf {importlib.metadata.version('vqf')}", header, rows)

    curves = {name: errors["Trial 07", name] for name in ("MHE", "EKF", "smooth")}
    second = round(1 / imu.DT)
    for name, curve in (curves | {"VQF": angles(attitudes["VQF"])}).items():
        squares = np.ma.masked_invalid(curve[: len(curve) // second * second]) ** 2
        panel.plot(np.sqrt(squares.reshape(-1, second).mean(axis=1)), label=name, linewidth=1)
    panel.set(ylabel="RMS error in each second, degrees", ylim=(0, 4.5))


def run_robot(study, folder, rounds, panel):
    logs = {f"Robot {n}": robot.read(folder / f"robot{n}.npz") for n in (1, 2, 3)}
    errors = compare(study, robot, logs, "m", rounds)
    for (label, name), error in errors.items():
        if label == "Robot 3":
            panel.plot(0.1 * np.arange(len(error)), error, label=name, linewidth=1)
    panel.set(ylabel="error, m")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_logs", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the logs")
    parser.add_argument("--rounds", type=int, default=5, help="times are the best of so many runs")
    parser.add_argument("--out", type=Path, default=BUILD / "studies", help="for the figure")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if reason := lacking("matplotlib", "vqf"):
        parser.error(f"this command {reason}")

    study = Study("Real logs", 1)
    panels = study.panels("real-logs", ["Battery, mixed at 0 °C", "IMU", "Robot 3"], xlabel="s")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        for run, panel in zip((run_battery, run_imu, run_robot), panels, strict=True):
            run(study, options.folder, options.rounds, panel)
            panel.legend(**LEGEND)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    study.save_figures(options.out)
    print(study.markdown(), table(["", ""], environment().items()), sep="\n")


if __name__ == "__main__":
    main()
