"""A trace means what NumPy means, also for truths, integers, ties and zeros, or it is refused."""

import contextlib
import itertools
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stage_calls import evaluate

from fastmhe._model import Model
from fastmhe._model.tracing import tracer

LEVELS = [-30.25, -3.0, -0.0, 0.0, 0.1, 0.3, 2.0, 7.0, 30.142857142857142, 1000.0]
POINTS = np.array([(a, b, a) for a, b in itertools.product(LEVELS, repeat=2)])


def built(h, states=3):
    return Model.discrete(lambda x, u, p: x, lambda x, u, p: h(x), states=states)


def assert_means_the_same(h, X=POINTS, atol=0.0):
    model = built(h, X.shape[1])
    with np.errstate(all="ignore"):
        expected = [np.array(tracer.flattened(h(x.copy()), "h"), float) for x in X]
    found = evaluate(model, X, function=model._output).value
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=atol)


def stored(make):
    def h(x):
        on = make(x)
        on[0], on[1] = x[0] > 20, x[1] > 20
        return [on[0] + on[1], on.sum(), *(on + on), on @ on]

    return h


def stored_by(store):
    def h(x):
        on = 0 * x + 0.0
        store(on, x > 20)
        return on + on

    return h


def truncated(x):
    gears, flags = np.where(x > 0, 1, 2), x > 1
    gears[0], flags[0] = x[1], x[1]
    flags += x < -5
    return [*gears, *flags]


def counted_in_place(x):
    total = np.zeros(3)
    total += x > 0
    total += x > 1
    np.add.at(total, [0, 0], x[1] > 1)
    return total


def whole(x):
    return x.astype(int)


def gap(x):
    return 9810 * x[0] - 9810 * x[1]


TYPED = {
    "stored in zeros": stored(lambda x: np.zeros(2)),
    "stored in zeros of x's dtype": stored(lambda x: np.zeros(2, dtype=x.dtype)),
    "stored in a copy": stored(lambda x: x[:2].copy()),
    "stored in zeros_like": stored(lambda x: np.zeros_like(x[:2])),
    "stored in truths": stored(lambda x: np.zeros_like(x[:2] > 0)),
    "stored in integers": stored(lambda x: np.zeros_like(x[:2], dtype=int)),
    "copyto": stored_by(np.copyto),
    "put": stored_by(lambda a, v: np.put(a, [0, 1, 2], v)),
    "fill": stored_by(lambda a, v: a.fill(v[0])),
    "out": stored_by(lambda a, v: np.logical_not(v, out=a)),
    "truncated": truncated,
    "in place": counted_in_place,
    "products of truths": lambda x: 1.0 * ((x[0] > 20) * (x[0] < 40) + (x[1] > 20) * (x[1] < 40)),
    "list of truths": lambda x: [np.sum([x[0] > 20, x[1] > 20]), np.mean([x[0] > 1, x[1] > 1])],
    "array of truths": lambda x: [np.array([x[0] > 20, x[1] > 20]).sum(), sum(x > 20)],
    "promoted": lambda x: (lambda a: a[0] + a[1])(np.array([x[0] > 20, x[1] > 20, 0.5])),
    "converted": lambda x: (lambda a: a + a)(np.array([x[0] > 20, x[1] > 20], dtype=float)),
    "joined": lambda x: (lambda a: a + a)(np.concatenate([x > 1, x])),
    "chosen truths": lambda x: np.where(x > 5, x > 20, x < 0) + (x > 1),
    "extreme truths": lambda x: np.maximum(x > 5, x < 0) + abs(x > 1),
    "mask products": lambda x: [(x > 1) @ (x > 5), np.dot(x > 1, x > 5), (x > 1) @ np.ones(3)],
    "mask einsum": lambda x: [np.einsum("i,i", x > 1, x > 5), np.trace(np.outer(x > 1, x > 5))],
    "mask differences": lambda x: [*np.diff(x > 1), *np.diff(x > 1, 2), *np.diff(1 * (x > 1))],
    "counts": lambda x: [*np.cumsum(x > 1), np.sum(x > 1, dtype=bool), np.prod(x > 1) + True],
    "any of floats": lambda x: np.any(x[:1]) + np.all(x[1:]),
    "full": lambda x: np.full(2, x[0] > 1) + np.full_like(x[:2] > 0, x[1]),
    "masks of bits": lambda x: np.r_[whole(x) & 2, whole(x) | 5, whole(x) ^ 6, whole(x) & -4],
    "bits of two": lambda x: [whole(x)[0] & whole(x)[1], whole(x)[0] | (x[1] > 1)],
    "shifts": lambda x: np.r_[~whole(x), whole(x) >> 2 & 1, whole(x) << 3, ~(1 * (x > 1))],
    "whole division": lambda x: [whole(x)[0] // whole(x)[1], whole(x)[0] % whole(x)[1]],
    "unsigned": lambda x: np.r_[(x > 1).astype(np.uint8) - 1, ~(x > 1).astype(np.uint8)],
    "narrow": lambda x: (x > 1).astype(np.int8) * np.full(3, 100, np.int8) * np.int8(2),
    "rounded": lambda x: [round(x[0]) & 1, *np.round(x, -1), *np.round(whole(x), -1) & 2],
}
ZEROS_AND_TIES = {
    "0 - a": lambda x: np.arctan2(0 - (x[0] - x[1]), -1.0),
    "a + 0": lambda x: [np.copysign(1, -(x[0] - x[1]) + 0), np.signbit(sum([-x[0]]))],
    "-a - b": lambda x: np.arctan(1 / (-x[0] - -x[1])),
    "-0": lambda x: [np.arctan2(-0.0, x[0]), np.copysign(x[0], -0.0)],
    "chosen -0": lambda x: np.signbit(np.where(x > 0, -0.0, 0.0)),
    "integer 0": lambda x: np.signbit(1.0 * -whole(x)),
    "product": lambda x: np.arctan2(np.array([[-1.0, 0, 0], [0, -1, 0]]) @ x, -1),
    "remainder": lambda x: np.r_[np.signbit(x % 3), np.signbit(x % -3), np.signbit(x // 3)],
    "division by 0": lambda x: [x[0] // x[1], x[0] % x[1]],
    "sign": lambda x: np.sign(gap(x)),
    "sqrt": lambda x: [np.sqrt(gap(x)), np.sqrt(abs(gap(x))), (gap(x) ** 2) ** 0.25],
    "edges": lambda x: [np.log(gap(x)), np.cbrt(gap(x)), np.arctan(1 / gap(x))],
    "comparisons": lambda x: [gap(x) > 0, gap(x) == 0, 0.1 * x[0] + 0.1 >= 0.8, 10 * x[0] - 1 > 0],
    "steps": lambda x: [np.floor(10 * x[0] - 1), np.ceil(10 * x[0] - 1), np.arccos(1 + gap(x))],
    "through a function": lambda x: np.sign(np.tanh(gap(x))),
}
NOT_FINITE = {
    "sort": lambda x: [*np.sort(np.log(x)), np.median(np.sqrt(x))],
    "logaddexp": lambda x: np.logaddexp(np.log(x[0]), np.log(x[1])),
    "isclose": lambda x: np.isclose(1 / x[0], 1 / x[1]),
    "nan_to_num": lambda x: np.nan_to_num(np.log(x), nan=2, neginf=-9),
    "norm": lambda x: np.linalg.norm(x, 0),
}
PIECES = {
    "one condition": lambda x: np.piecewise(x, x < 1, [np.negative, np.square]),
    "scalar": lambda x: np.piecewise(x[0], [x[0] < 1, x[0] > 5], [1, lambda t: t[:] * 2]),
    "arguments": lambda x: np.piecewise(x, [x < 1], [lambda t, a, b: a * t + b, 4], 2, b=3),
    "integers": lambda x: np.piecewise(whole(x), [x < 1], [0.5, lambda t: t / 4]),
    "constant entries": lambda x: np.piecewise(np.arange(3), [x < 1], [2.5, np.sqrt]),
}
CASES = TYPED | ZEROS_AND_TIES | NOT_FINITE | PIECES


@pytest.mark.parametrize("name", CASES)
def test_numpy_and_the_trace_agree(name):
    assert_means_the_same(CASES[name])


# Operations that round as NumPy's do, on vectors of any dtype.
EXACT = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "tenth": lambda a, b: 0.1 * a,
    "negate": lambda a, b: -a,
    "from zero": lambda a, b: 0 - a,
    "plus zero": lambda a, b: a + 0,
    "reverse": lambda a, b: a[::-1],
    "less": lambda a, b: a < b,
    "equal": lambda a, b: a == b,
    "and": lambda a, b: a & b,
    "xor": lambda a, b: a ^ 5,
    "invert": lambda a, b: ~a,
    "integer": lambda a, b: np.clip(1.0 * a, -99, 99).astype(int),
    "truth": lambda a, b: a.astype(bool),
    "float": lambda a, b: a.astype(float),
    "where": lambda a, b: np.where(a > 1, a, b),
    "join": lambda a, b: np.concatenate([a[:1], b[1:]]),
    "list": lambda a, b: np.array([a[0], b[1], a[2]]),
    "store": lambda a, b: (lambda c: (c.__setitem__(0, np.clip(1.0 * b[1], -99, 99)), c)[1])(
        a.copy()
    ),
    "store a truth": lambda a, b: (lambda c: (c.__setitem__(0, b[1] > 0), c)[1])(a.copy()),
    "running sum": lambda a, b: np.cumsum(a),
    "floor": lambda a, b: np.floor(1.0 * a),
    "remainder": lambda a, b: a % 3,
}
SINKS = [np.sign, np.signbit, np.sqrt, lambda a: 1 / a, lambda a: np.arctan2(a, -1)]
steps = st.tuples(st.sampled_from(sorted(EXACT)), st.integers(0, 3), st.integers(0, 99))


@given(st.lists(steps, min_size=1, max_size=10), st.sampled_from(SINKS))
def test_random_programs_on_truths_integers_and_ties(program, sink):
    def run(program, x):
        values = [x > 1, whole(x), x]
        for name, i, j in program:
            values.append(EXACT[name](values[-1 - i % len(values)], values[j % len(values)]))
        return sink(1.0 * values[-1])

    valid = []
    for step in program:
        with contextlib.suppress(TypeError), np.errstate(all="ignore"):
            run([*valid, step], np.ones(3))
            valid.append(step)
    assert_means_the_same(lambda x: run(valid, x), POINTS[abs(POINTS).max(axis=1) < 10])


KNOTS = st.sampled_from([-np.inf, -3.0, 0.0, 0.1, 0.3, 2.0, np.inf])
HEIGHTS = st.sampled_from([-1.0, 0.0, 0.7, 0.7, 3.0, np.inf, -np.inf, np.nan])


@given(st.lists(st.tuples(KNOTS, HEIGHTS), min_size=1, max_size=14), st.booleans(), st.booleans())
def test_interp_with_infinite_and_repeated_knots(table, ends, finite):
    xp, fp = np.sort([knot for knot, _ in table]), np.array([height for _, height in table])
    xp, fp = (np.clip(xp, -5, 5), np.nan_to_num(fp).clip(-9, 9)) if finite else (xp, fp)
    X = np.array([*LEVELS, -5, 5, 0.2, -1, 1, -np.inf, np.inf])[:, None]
    assert_means_the_same(lambda x: np.interp(x, xp, fp, *[8, 9] * ends), X, atol=1e-14)


def test_interp_with_traced_knots_and_heights():
    def h(x):
        return [
            np.interp(x[0], np.sort([0.1, x[1], 2.0]), [1, 5, 3]),
            np.interp(x[0], [-np.inf, 0, 0, 2, np.inf], [x[1], x[1], 4, x[1] + 1, 6]),
            np.interp(x[0], [0, 1, 2], [1, 3, x[1]], left=50, period=-4),
        ]

    assert_means_the_same(h, atol=1e-12)


def test_interp_keeps_its_slope_at_both_ends():
    model = built(
        lambda x: (
            np.interp(x, [0, 0.1, 0.3, 0.3], [0, 0.2, 0.7, 0.7]) + np.interp(x, [0, 0.3], [0.7, 0])
        ),
        1,
    )
    slopes = evaluate(model, [[0.0], [0.3]], function=model._output).jacobian.ravel()
    np.testing.assert_allclose(slopes, [2 - 7 / 3, -7 / 3])


def test_products_stay_fused_where_that_cannot_change_the_meaning():
    def h(x):
        smooth = np.sin(2.5 * x[0] + x[1]) + np.sqrt(x @ x) + x[2] / (1 + np.exp(3 * x[0] - x[1]))
        return np.where(x[0] > 0, smooth, 3 * x[0] + x[2]) + np.log(1 + (3 * x[1] - 1) ** 2)

    assert "unfused_add" not in [node[0] for node in built(h)._output.expression.nodes]


def catching(body, errors=Exception):
    def h(x):
        try:
            return body(x)
        except errors:
            return 0.0

    return h


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (catching(lambda x: 1.0 if x[0] > 1e9 else 0.0), "branches.*caught that error"),
        (catching(lambda x: float(x[0]) > 1e9, BaseException), "plain number.*caught that error"),
        (catching(lambda x: np.linalg.eigvalsh(np.diag(x))[0] > 1e9, TypeError), "caught that"),
        (catching(lambda x: np.zeros(3, int).__setitem__(0, x[0]) or 0.0), "caught that error"),
        (lambda x: np.piecewise(x, [x > 1e9], [lambda t: t - t.mean()]), "each entry alone"),
        (lambda x: np.piecewise(x, [x > 1e9], [np.cumsum]), "each entry alone"),
        (lambda x: x & 2, "bitwise_and is not supported on floats"),
        (lambda x: x.copy().__setitem__(whole(x), 0.0), "assigns to entries"),
        (lambda x: np.interp(x, [0, np.nan, 1], [1, 2, 3]), "increasing, and without NaN"),
        (lambda x: np.interp(x, [0, 2, 1], [1, 2, 3]), "increasing"),
        (lambda x: np.arctan2(0 * x, -1), "when it was traced"),
        (lambda x: x[0] * (isinstance(x[0], float) and x[0] > 20), "when it was traced"),
    ],
)
def test_what_would_mean_something_else_is_refused(h, message):
    with pytest.raises((TypeError, ValueError), match=message):
        built(h)


def test_a_function_may_catch_its_own_errors():
    def h(x):
        try:
            gain = np.linalg.inv(np.zeros((3, 3)))
        except np.linalg.LinAlgError:
            gain = np.eye(3)
        try:
            out = np.zeros(3)
            out[:] = gain @ x
        except Exception:
            out = np.ones(3)
        return out

    assert_means_the_same(h)


@pytest.mark.parametrize(
    "noisy",
    [
        lambda x, draw: 1 - 7.2e10 * np.exp(-8750 / x[1]) * x[0] + draw(),
        lambda x, draw: 1e20 * x[0] + 1e-9 * draw(),
        lambda x, draw: np.log(x[0] - 1e6) + draw(),
        lambda x, draw: np.where(x[0] > 1e9, draw(), 0),
    ],
)
def test_random_numbers_and_counters_are_refused_however_small_their_effect(noisy):
    for draw in (np.random.default_rng(0).normal, random.random, itertools.count().__next__):
        with pytest.raises(ValueError, match="without random numbers"):
            built(lambda x, draw=draw: noisy(x, draw))


def test_rounding_and_seeded_constants_are_not_taken_for_noise():
    weights = np.random.default_rng(0).normal(size=(3, 3)).astype(np.float32)

    def h(x):
        shares = x / x.sum()
        chaos = np.sin(x[0]) ** 2
        for _ in range(100):
            chaos = 4 * chaos * (1 - chaos) ** 1.0001
        single = weights @ x.astype(np.float32) - weights @ (1.001 * x)
        fixed = np.random.default_rng(1).normal() * x[0]
        return [shares[::-1].sum() > 1, (x[0] ** 3 + 1e9) - 1e9 - x[0] ** 3, chaos, *single, fixed]

    assert built(h).ny == 7
