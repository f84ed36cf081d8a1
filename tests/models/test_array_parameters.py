"""A parameter that is an array acts as its entries would, each under a name of its own."""

import pickle

import numpy as np
import pytest
from scipy import interpolate as si
from stage_calls import complex_step, differences, evaluate, rk4

import fastmhe as fm

RNG = np.random.default_rng(0)
KNOTS, VALVE = np.linspace(-1, 1, 5), np.array([-2, -0.5, 0, 1.5, 1.8])
MIX = np.array([[-0.9, 0.3], [-0.2, -0.6]])
U = RNG.uniform(-1, 1, 40)
SETTINGS = {"Q": 1e-6, "R": 1e-4, "x0": 0, "P0": 1}
ENTRIES = [*(f"valve[{i}]" for i in range(5)), "gain", "mix[0,0]", "mix[0,1]", "mix[1,0]"]
ENTRIES += ["mix[1,1]"]


def rate(x, u, p):
    return p["mix"] @ np.tanh(x) + np.interp(u[0], KNOTS, p["valve"]) * np.array([1, 0.5])


def sensor(x, u, p):
    return p["gain"] * x


def with_arrays(**options):
    params = {"mix": 0.8 * MIX, "gain": 1.0, "valve": 0.8 * VALVE}
    return fm.Model.continuous(rate, sensor, states=2, inputs=1, dt=0.2, params=params, **options)


def with_scalars(**options):
    def regrouped(function):
        def of_entries(x, u, p):
            v = np.array([p[name] for name in ENTRIES])
            return function(x, u, {"valve": v[:5], "gain": v[5], "mix": v[6:].reshape(2, 2)})

        return of_entries

    params = dict(zip(ENTRIES, [*0.8 * VALVE, 1.0, *0.8 * MIX.ravel()], strict=True))
    functions = map(regrouped, (rate, sensor))
    return fm.Model.continuous(*functions, states=2, inputs=1, dt=0.2, params=params, **options)


Y = with_arrays().simulate(0, U, R=1e-4, rng=0, params={"valve": VALVE, "mix": MIX})[1]
ESTIMATE = {
    "valve": fm.Parameter([1, 2, 0, 4, 5], bounds=([None, -1, -1, 0, 0], 1.7)),
    "gain": fm.Parameter(1e-4),
    "mix": fm.Parameter(0.1, drift=[[1e-6], [0]]),
}
ONE_BY_ONE = dict(
    zip(
        ENTRIES,
        [
            *map(fm.Parameter, [1, 2, 0, 4, 5], [0] * 5, [(b, 1.7) for b in (None, -1, -1, 0, 0)]),
            fm.Parameter(1e-4),
            *map(fm.Parameter, [0.1] * 4, [1e-6, 1e-6, 0, 0]),
        ],
        strict=True,
    )
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "radau"},
        {"substeps": "auto"},
        {"hold": "linear", "substeps": 40},
        {"trace": False},
    ],
    ids=str,
)
def test_estimates_are_those_of_the_entries(options):
    count = 40 if options.get("trace", True) else 4
    models = (with_arrays(**options), ESTIMATE), (with_scalars(**options), ONE_BY_ONE)
    for run in (
        lambda model, e: fm.EKF(model, estimate=e, **SETTINGS).run(Y[:count], U[:count]),
        lambda model, e: fm.MHE(model, horizon=3, estimate=e, **SETTINGS).run(Y[:count], U[:count]),
        lambda model, e: fm.MHE(model, horizon=3, estimate=e, **SETTINGS).smooth(Y[:4], U[:4]),
    ):
        found, expected = (run(*pair) for pair in models)
        assert found.ok.all() and list(found.params) == list(ESTIMATE)
        assert [v.shape[1:] for v in found.param_variances.values()] == [(5,), (), (2, 2)]
        for field in ("params", "param_variances"):
            flat = np.column_stack([v.reshape(len(v), -1) for v in getattr(found, field).values()])
            np.testing.assert_allclose(flat.T, [*getattr(expected, field).values()], atol=1e-9)
        np.testing.assert_allclose(found.param_covariance, expected.param_covariance, atol=1e-9)
        np.testing.assert_allclose(found.y, expected.y, atol=1e-9)


def test_a_table_is_learned():
    def f(x, u, p):
        return 0.5 * x + si.CubicSpline(KNOTS, p["valve"])(u[0])

    model = fm.Model.discrete(f, lambda x, u, p: x, states=1, inputs=1, params={"valve": [0] * 5})
    X, measured = model.simulate([0], U, R=1e-6, rng=0, params={"valve": VALVE})
    np.testing.assert_allclose(X[1:, 0], f(X[:-1, 0], [U[:-1]], {"valve": VALVE}), atol=1e-14)
    mhe = fm.MHE(model, horizon=5, Q=0, R=1e-6, x0=0, P0=1, estimate={"valve": fm.Parameter(4)})
    history = mhe.run(measured, U)
    deviations = np.sqrt(history.param_variances["valve"][-1])
    assert (abs(history.params["valve"][-1] - VALVE) < 3 * deviations).all()
    assert deviations.max() < 1e-3


@pytest.mark.parametrize("estimated", [(), ("last",), ("first", "table")])
def test_weights_and_tables_in_each_form_of_code(form, estimated):
    shapes = {"first": (11, 2), "hidden": (12, 11), "last": (2, 12), "table": (14,)}
    params = {name: RNG.normal(size=shape) / 2 for name, shape in shapes.items()}
    grid = np.linspace(-3, 3, 14)

    def network(x, u, p):
        return p["last"] @ np.tanh(p["hidden"] @ np.tanh(p["first"] @ x))

    def f(x, u, p):
        return network(x, u, p) + np.interp(x, grid, p["table"])

    model = fm.Model.continuous(f, network, states=2, dt=0.1, params=params)
    entries = tuple(name for name in model._values if name.partition("[")[0] in estimated)
    Z = RNG.normal(size=(9, 2 + len(entries))) / 2

    def at(z):
        pieces = np.split(z[2:], np.cumsum([params[name].size for name in estimated]))
        return params | {n: v.reshape(shapes[n]) for n, v in zip(estimated, pieces, strict=False)}

    def advance(z):
        return np.r_[rk4(lambda x: f(x, None, at(z)), z[:2], 0.1), z[2:]]

    step = evaluate(model, Z, estimated=entries)
    np.testing.assert_allclose(step.value, [*map(advance, Z)], atol=1e-14)
    np.testing.assert_allclose(step.jacobian[8], differences(advance, Z[8], 1e-5), atol=1e-9)
    slopes = evaluate(model, Z, estimated=entries, function=model._output).jacobian[3]
    expected = complex_step(lambda z: network(z[:2], None, at(z)), Z[3])
    np.testing.assert_allclose(slopes, expected, atol=1e-14)


def test_setting_saving_and_restoring(tmp_path):
    def new(model):
        return fm.MHE(model, horizon=3, estimate={"mix": ESTIMATE["mix"]}, **SETTINGS)

    mhe, restored = new(with_arrays()), new(pickle.loads(pickle.dumps(with_arrays())))
    unknown = {name: ONE_BY_ONE[name] for name in ENTRIES[6:]}
    flat = fm.MHE(with_scalars(), horizon=3, estimate=unknown, **SETTINGS)
    for k in range(12):
        if k == 4:
            mhe.set_params(valve=VALVE, gain=1.1)
            flat.set_params(dict(zip(ENTRIES, [*VALVE, 1.1], strict=False)))
        if k == 6:
            mhe.save(tmp_path / "state.npz")
            restored.restore(tmp_path / "state.npz")
            mhe = restored
        found, expected = mhe.step(Y[k], U[k]), flat.step(Y[k], U[k])
        for field in ("params", "param_variances"):
            wanted = np.reshape([*getattr(expected, field).values()], (2, 2))
            np.testing.assert_allclose(getattr(found, field)["mix"], wanted, atol=1e-9)


def test_tables_figures_reports_and_tuning_name_the_entries():
    pytest.importorskip("pandas")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = with_arrays()
    history = fm.EKF(model, estimate=ESTIMATE, **SETTINGS).run(Y, U)
    frame = history.to_dataframe()
    assert list(frame)[2:12] == ENTRIES
    np.testing.assert_array_equal(frame["mix[1,0]"], history.params["mix"][:, 1, 0])
    np.testing.assert_allclose(frame["valve[3]_std"] ** 2, history.param_variances["valve"][:, 3])
    assert len(history.plot(["mix", "valve[1]"]).axes) == 5
    pyplot.close("all")
    twin = fm.EKF(with_scalars(), estimate=ONE_BY_ONE, **SETTINGS).run(Y, U)
    assert str(history.report()) == str(twin.report())
    tuned = [
        fm.tune(m, Y, U, estimate=e, **SETTINGS)
        for m, e in ((model, ESTIMATE), (with_scalars(), ONE_BY_ONE))
    ]
    np.testing.assert_allclose(tuned[0].R, tuned[1].R, rtol=1e-3)


def test_constraints_and_mixtures_see_arrays():
    model = with_arrays()
    rising = fm.Constraint(lambda x, u, p: np.diff(p["valve"]), lower=0.5)
    unknown = {"valve": fm.Parameter(1)}
    mhe = fm.MHE(model, horizon=3, estimate=unknown, constraints=[rising], **SETTINGS)
    assert np.diff(mhe.run(Y, U).params["valve"]).min() == pytest.approx(0.5, abs=1e-6)
    params = {**model.params, "valve": 1.2 * VALVE, "mix": MIX}
    models = [
        fm.Model.continuous(rate, sensor, states=2, inputs=1, dt=0.2, params=params | changed)
        for changed in ({"valve": 0.8 * VALVE}, {})
    ]
    weights = fm.MultiModelMHE(models, horizon=10, **SETTINGS).run(Y, U).weights
    np.testing.assert_allclose(weights[-1], 0.5, atol=0.05)


def test_the_model_keeps_its_own_values():
    given = np.ones((2, 3))

    def f(x, u, p):
        weights = p["W"]
        weights *= 2
        return weights.sum() * x

    for trace in (True, False):
        model = fm.Model.discrete(f, f, states=1, params={"W": given, "k": 3}, trace=trace)
        assert model.simulate(1, steps=3)[0].ravel().tolist() == [1, 12, 144]
    given[0] = 5
    assert (model.params["W"] == 1).all() and type(model.params["k"]) is float
    with pytest.raises(ValueError, match="read-only"):
        model.params["W"][0] = 2


def built(params):
    return fm.Model.discrete(lambda x, u, p: p["a"] * x, lambda x, u, p: x, states=1, params=params)


def filtered(**estimate):
    return fm.EKF(with_arrays(), estimate=estimate, **SETTINGS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: built({"a": 1, "b": [1, np.nan]}), r"params\['b'\] holds NaN .* \[1\]"),
        (lambda: built({"a": 1, "b": []}), r"params\['b'\] is empty"),
        (lambda: built({"a": np.ones((101, 100))}), "number of params is 10100"),
        (lambda: built({"a": [1], "a[0]": 2}), "also names an entry of 'a'"),
        (lambda: built({"b": [1, 2]}), r"params holds \['b'\]"),
        (lambda: filtered(valve=fm.Parameter([1, 2])), r"variance .* \(2,\), .* shape \(5,\)"),
        (lambda: filtered(gain=fm.Parameter(1, bounds=(0, [1, 2]))), "upper bound of estimate"),
        (lambda: filtered(**{"valve[0]": fm.Parameter(1)}), r"\['mix', 'gain', 'valve'\]"),
        (lambda: fm.Parameter([1, -1]), "variance is -1"),
        (lambda: fm.Parameter(1, bounds=([0, 3], 2)), "crossed: for parameter 1"),
        (lambda: fm.Parameter(1, bounds=([0, 0], [1, 1, 1])), "do not fit"),
        (lambda: filtered().set_params(mix=[1, 2]), r"mix has shape \(2,\). Give the shape \(2, 2"),
        (lambda: filtered(mix=fm.Parameter(1)).set_params(mix=MIX), r"are \['gain', 'valve'\]"),
        (lambda: with_arrays().simulate(0, U, params={"k": 1}), "params names 'k'"),
        (lambda: with_arrays().simulate(0, U, params={"gain": [1, 2]}), "Give a single number"),
        (lambda: with_arrays().simulate(0, U, params=[1]), "params must map names"),
        (
            lambda: fm.EKF(
                built({"a": 1, "b": np.ones(500)}), estimate={"b": fm.Parameter(1)}, **SETTINGS
            ),
            "adds 500 parameters",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
