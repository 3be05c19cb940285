"""Each form in which people pass an input gives the answer of the clean form, or a clear error."""

import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    minimize,
    rosen,
)
from scipy.sparse.linalg import aslinearoperator

import scipy_newton
from scipy_newton import Status, newton
from tests.conformance.methods import GENERAL, each_method, each_of
from tests.support import derivatives, each_level

CENTRE, START = np.array([1.0, 2.0, 3.0]), np.array([2.0, 0.0, 1.0])
PLANE = LinearConstraint(np.ones((1, 3)), -np.inf, 3.0)
CAP = [(-np.inf, np.inf), (-np.inf, np.inf), (0.0, 2.0)]

# f is a rising function of the distance from CENTRE, so each answer is a projection of it.
SETTINGS = {
    "plain": (newton, {}, CENTRE),
    "bounds": (newton, {"bounds": CAP}, [1, 2, 2]),
    "constraints": (newton, {"constraints": PLANE}, [0, 1, 2]),
    "interior_point": (scipy_newton.interior_point, {"constraints": PLANE}, [0, 1, 2]),
    "modified_newton": (scipy_newton.modified_newton, {}, CENTRE),
    "newton_cg": (scipy_newton.newton_cg, {}, CENTRE),
}
each_setting = pytest.mark.parametrize("setting", SETTINGS)


@pytest.fixture(autouse=True)
def strict_arithmetic():
    """Warnings are already errors in every test."""
    with np.errstate(all="raise"):
        yield


def fun(x):
    square = sum((a - b) * (a - b) for a, b in zip(x.tolist(), CENTRE.tolist(), strict=True))
    return 1 + square / 2 + square * square / 4


def jac(x):
    return (1 + np.sum((x - CENTRE) ** 2)) * (x - CENTRE)


def hess(x):
    return (1 + np.sum((x - CENTRE) ** 2)) * np.eye(3) + 2 * np.outer(x - CENTRE, x - CENTRE)


def solve(setting, direct=False, **inputs):
    method, limits, answer = SETTINGS[setting]
    inputs = {"fun": fun, "x0": START, **limits, **inputs}
    result = method(**inputs) if direct else minimize(**inputs, method=method)
    assert result.success, result.message
    assert_allclose(result.x, answer, atol=1e-6)
    assert (
        type(result.x) is np.ndarray and result.x.dtype == float and type(result.fun) is np.float64
    )
    return result


@cache
def cleanly(setting, given="values"):
    return solve(setting, **derivatives(given, jac, hess))


def assert_same_run(result, clean):
    assert_array_equal(result.x, clean.x)
    assert (result.nit, result.nfev, result.njev) == (clean.nit, clean.nfev, clean.njev)


def each(name, forms):
    return pytest.mark.parametrize(name, forms.values(), ids=forms)


def pandas():
    return pytest.importorskip("pandas")


def series(values, **keywords):
    """With labels that are not the positions."""
    return pandas().Series(values, index=np.arange(len(values))[::-1], **keywords)


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


def matrix(values):
    """`np.matrix`, without the warning that its constructor gives."""
    return np.atleast_2d(values).view(np.matrix)


def reused(shape):
    buffer = np.empty(shape)

    def into_buffer(values):
        buffer[...] = values
        return buffer

    return into_buffer


VECTORS = {
    "list": lambda v: v.tolist(),
    "tuple": lambda v: tuple(v),
    "read-only": read_only,
    "strided": lambda v: np.repeat(v[::-1], 2)[::-2],
    "big-endian": lambda v: v.astype(">f8"),
    "long double": lambda v: v.astype(np.longdouble),
    "object": lambda v: v.astype(object),
    "masked": np.ma.array,
    "series": series,
    "nullable series": partial(series, dtype="Float64"),
}
STARTS = {
    **VECTORS,
    "integers": lambda v: [int(entry) for entry in v],
    "fractions": lambda v: [Fraction(entry) for entry in v],
    **{kind: partial(np.array, dtype=kind) for kind in ("int64", "uint8", "float32", "float16")},
}


@each_setting
@each("form", STARTS)
def test_x0(setting, form):
    x0, clean = form(START), cleanly(setting, "gradient")
    assert_same_run(solve(setting, x0=x0, jac=jac), clean)
    assert_same_run(solve(setting, direct=True, x0=x0, jac=jac), clean)
    assert_array_equal(np.asarray(x0, dtype=float), [2, 0, 1])


@each_method
@pytest.mark.parametrize("x0", [1, 1.0, True, np.float32(1), np.array(1)], ids=repr)
def test_a_scalar_x0(method, x0):
    result = minimize(lambda x: (x - 2) ** 2 / 2, x0, method=method)
    assert result.success and result.x.shape == (1,) and result.x[0] == pytest.approx(2, abs=1e-4)


@each(
    "x0",
    {
        "matrix": lambda: np.ones((3, 2)),
        "empty": list,
        "ragged": lambda: [1, [2, 3]],
        "text": lambda: ["1", "2", "3"],
        "complex": lambda: [1j, 0, 0],
        "none": lambda: [1, None, 3],
        "missing": lambda: series([1, None, 3], dtype="Float64"),
        "dict": lambda: {"a": 1},
    },
)
def test_an_unusable_x0_is_named(x0):
    with pytest.raises((TypeError, ValueError), match="`x0` must"):
        newton(fun, x0())


@each_setting
@each(
    "form",
    {
        "numpy": np.float64,
        "long double": np.longdouble,
        "0-d": np.array,
        "size 1": lambda f: np.array([f]),
        "1 by 1": matrix,
        "list": lambda f: [f],
        "tuple": lambda f: (f,),
        "complex": complex,
        "fraction": Fraction,
        "decimal": Decimal,
        "reused": reused(1),
        "sparse": lambda f: sparse.csr_matrix([[f]]),
        "series": lambda f: series([f]),
    },
)
def test_values(setting, form):
    assert_same_run(solve(setting, fun=lambda x: form(fun(x))), cleanly(setting))


@each_setting
def test_an_integer_value(setting):
    method, limits, _ = SETTINGS[setting]
    result = minimize(lambda x: 7, np.zeros(3), method=method, **limits)
    assert result.fun == 7 and type(result.fun) is np.float64


@each_setting
@each_level
def test_single_precision_functions(setting, given):
    method, limits, answer = SETTINGS[setting]
    single = [lambda x, f=f: np.float32(f(x.astype(np.float32))) for f in (fun, jac, hess)]
    result = minimize(single[0], START, method=method, **limits, **derivatives(given, *single[1:]))
    assert result.success, result.message
    assert_allclose(result.x, answer, atol=2e-3)  # f resolves the root of its precision, 3e-4


@pytest.mark.skipif(not find_spec("jax"), reason="JAX is not installed")
def test_jax_arrays():
    # JAX starts threads, which would make a later test's fork unsafe in this process.
    command = [sys.executable, "-W", "error", "-m", "tests.jax_inputs"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_masked_value_is_not_taken_for_zero():
    result = newton(lambda x: x[0] - np.ma.log(x[0]), [30.0])
    assert result.success and result.x[0] == pytest.approx(1)


GRADIENTS = {
    **VECTORS,
    "column": lambda v: v[:, None],
    "row": lambda v: v[None],
    "matrix": matrix,
    "sparse": lambda v: sparse.csr_matrix(v),
    "size-1 arrays": lambda v: list(v[:, None]),
    "numbers and arrays": lambda v: [v[0], v[1:2], np.array(v[2])],
    "reused": reused(3),
}


@each_setting
@each("form", GRADIENTS)
def test_gradients(setting, form):
    assert_same_run(solve(setting, jac=lambda x: form(jac(x))), cleanly(setting, "gradient"))
    paired = solve(setting, fun=lambda x: [fun(x), form(jac(x))], jac=True)
    assert_array_equal(paired.x, cleanly(setting, "gradient").x)


SPARSE = {
    f"{layout}_{kind}": getattr(sparse, f"{layout}_{kind}")
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
}
MATRICES = {
    **SPARSE,
    "lists": lambda m: m.tolist(),
    "rows": list,
    "matrix": matrix,
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "frame": lambda m: pandas().DataFrame(m),
}


@each_setting
@each("form", {**MATRICES, "operator": aslinearoperator, "reused": reused((3, 3))})
def test_hessians(setting, form):
    result = solve(setting, jac=jac, hess=lambda x: form(hess(x)))
    clean = cleanly(setting, "hessian")
    assert_allclose(result.x, clean.x, atol=1e-13)
    assert result.nit == clean.nit and result.nhev > 0


@each_setting
def test_a_slightly_asymmetric_hessian(setting):
    result = solve(setting, jac=jac, hess=lambda x: hess(x) + 1e-7 * np.tri(3, k=-1))
    assert_array_equal(result.hess, result.hess.T)


@each_setting
@each("form", {name: GRADIENTS[name] for name in ("list", "column", "series", "reused")})
def test_hessian_products(setting, form):
    result = solve(setting, jac=jac, hessp=lambda x, p: form(hess(x) @ p))
    assert_same_run(result, solve(setting, jac=jac, hessp=lambda x, p: hess(x) @ p))


@each_setting
def test_functions_that_overwrite_x(setting):
    def spoiling(function):
        def spoil(x):
            returned = function(x)
            x[:] = np.nan
            return returned

        return spoil

    result = solve(setting, fun=spoiling(fun), jac=spoiling(jac), hess=spoiling(hess))
    assert_same_run(result, solve(setting, jac=jac, hess=hess))


@each(
    "inputs",
    {
        "fun-none": {"fun": lambda x: None},
        "fun-text": {"fun": lambda x: "1.5"},
        "fun-vector": {"fun": jac},
        "fun-pair": {"fun": lambda x: (fun(x), jac(x))},
        "jac-short": {"jac": lambda x: jac(x)[:2]},
        "jac-scalar": {"jac": fun},
        "jac-ragged": {"jac": lambda x: [1.0, [2.0, 3.0]]},
        "hess-diagonal": {"hess": lambda x: np.diag(hess(x))},
        "hess-flat": {"hess": lambda x: hess(x).ravel()},
    },
)
def test_an_unusable_return_is_named(inputs):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(inputs))}`"):
        solve("plain", **inputs)


LOWER, UPPER = np.array(CAP).T


@pytest.mark.parametrize("method", [newton, scipy_newton.trust_exact, scipy_newton.interior_point])
@each(
    "bounds",
    {
        "none": lambda: [(None, None), (None, None), (0, 2)],
        "lists": lambda: [[None, np.inf], [-np.inf, None], [0, 2]],
        "array": lambda: np.array(CAP),
        "float32": lambda: np.array(CAP, dtype=np.float32),
        "matrix": lambda: matrix(CAP),
        "object array": lambda: np.array([(None, None), (None, None), (0, 2)]),
        "size-1 arrays": lambda: [(np.array([low]), np.array([high])) for low, high in CAP],
        "zip": lambda: zip(LOWER, UPPER, strict=True),
        "dict values": lambda: dict(enumerate(CAP)).values(),
        "frame": lambda: pandas().DataFrame(CAP, columns=["low", "high"]),
        "numbered frame": lambda: pandas().DataFrame(CAP),
        "Bounds": lambda: Bounds(LOWER, UPPER),
        "Bounds of lists": lambda: Bounds([None, None, 0], [None, None, 2]),
        "Bounds of columns": lambda: Bounds(LOWER[:, None], UPPER[:, None]),
        "Bounds of series": lambda: Bounds(series(LOWER), series(UPPER)),
        "Bounds kept feasible": lambda: Bounds(LOWER, UPPER, keep_feasible=True),
    },
)
def test_bounds(method, bounds):
    result = minimize(fun, START, method=method, bounds=bounds())
    assert_allclose(result.x, [1, 2, 2], atol=1e-6)
    assert_same_run(result, minimize(fun, START, method=method, bounds=CAP))


@pytest.mark.parametrize("bounds", [(0, 2), [(0, 2)], np.array([0, 2]), Bounds(0, 2)], ids=repr)
def test_one_pair_bounds_every_variable(bounds):
    assert_same_run(solve("bounds", bounds=bounds), solve("bounds", bounds=[(0.0, 2.0)] * 3))


@pytest.mark.parametrize(
    "bounds",
    [
        (LOWER, UPPER),
        CAP[:2],
        [],
        [(0, 1, 2)] * 3,
        [(2, 0)] * 3,
        [("low", "high")] * 3,
        Bounds(["low"], ["high"]),
        {0: (0, 1), 1: (0, 1)},
        2,
    ],
    ids=repr,
)
def test_unusable_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="`bounds`"):
        minimize(fun, START, method=newton, bounds=bounds)


def slack(x, total=3):
    return total - x.sum()


ROW = np.ones((1, 3))
INEQUALITY = {"type": "ineq", "fun": slack}
CONSTRAINTS = {
    "dict": lambda: INEQUALITY,
    "upper case": lambda: {**INEQUALITY, "type": "INEQ"},
    "equality": lambda: {**INEQUALITY, "type": "eq"},
    "mapping": lambda: MappingProxyType(INEQUALITY),
    "tuple": lambda: (INEQUALITY,),
    "generator": lambda: (item for item in [INEQUALITY]),
    "object array": lambda: np.array([INEQUALITY]),
    "args list": lambda: {"type": "ineq", "fun": lambda x, t: slack(x, t), "args": [3]},
    "jac none": lambda: {**INEQUALITY, "jac": None},
    "jac list": lambda: {**INEQUALITY, "jac": lambda x: [-1, -1, -1]},
    "jac column": lambda: {**INEQUALITY, "jac": lambda x: -ROW.T},
    "mixed rows": lambda: {"type": "ineq", "fun": lambda x: [slack(x), x[:2] + 9]},
    "reused": lambda: {"type": "ineq", "fun": lambda x, keep=reused(1): keep(slack(x))},  # noqa: B008
    "series": lambda: {"type": "ineq", "fun": lambda x: series([slack(x), x[0] + 9])},
    "mixture": lambda: [INEQUALITY, PLANE, NonlinearConstraint(np.sum, -9, 3)],
    "vector": lambda: LinearConstraint([1, 1, 1], ub=3),
    "boolean": lambda: LinearConstraint(ROW > 0, 3, 3),
    "free row": lambda: LinearConstraint([[1, 1, 1], [1, 0, 0]], ub=[3, np.inf]),
    "float32 limits": lambda: NonlinearConstraint(np.sum, np.float32(-9), np.float32([3])),
    "series limits": lambda: NonlinearConstraint(np.sum, series([-9]), series([3])),
    **{
        f"jac {name}": partial(NonlinearConstraint, np.sum, -np.inf, 3, jac=name)
        for name in ("2-point", "3-point", "cs")
    },
}


@each_of(GENERAL)
@each("constraints", CONSTRAINTS)
def test_constraints(method, constraints):
    result = minimize(fun, START, method=method, jac=jac, constraints=constraints())
    assert result.success, result.message
    assert_allclose(result.x, [0, 1, 2], atol=1e-7)


@each("form", MATRICES)
def test_the_matrices_of_constraints(form):
    solve("constraints", jac=jac, constraints=LinearConstraint(form(ROW), -np.inf, 3))
    given = {"jac": lambda x: form(ROW), "hess": lambda x, v: form(np.zeros((3, 3)))}
    solve("constraints", jac=jac, constraints=NonlinearConstraint(np.sum, -np.inf, 3, **given))


@pytest.mark.parametrize("constraints", [None, (), []], ids=repr)
def test_no_constraints(constraints):
    assert_same_run(solve("plain", constraints=constraints), solve("plain"))


def table():
    generator = np.random.default_rng(0)
    columns = {
        "dose": generator.normal(size=200).astype(np.float32),
        "age": generator.integers(20, 80, 200),
        "treated": generator.random(200) < 0.5,
    }
    return columns, (columns["dose"] + 0.1 * columns["age"] + generator.normal(size=200))


@pytest.mark.parametrize(
    "limits",
    [{}, {"bounds": (-9, 9)}, {"constraints": PLANE}],
    ids=lambda limits: "".join(limits) or "plain",
)
@pytest.mark.parametrize("holder", ["columns", "frame", "objects", "float32"])
def test_data_with_columns_of_mixed_types(holder, limits):
    columns, heights = table()
    design = np.column_stack(list(columns.values()))
    held = pandas().DataFrame(columns) if holder in ("frame", "objects") else columns
    predict = {
        "columns": lambda b: sum(b[i] * held[name].astype(float) for i, name in enumerate(held)),
        "frame": lambda b: (held * b).sum(axis=1),
        "objects": lambda b: held.to_numpy() @ b,
        "float32": lambda b: design.astype(np.float32) @ b.astype(np.float32),
    }[holder]
    result = minimize(
        lambda b: np.sum((predict(b) - heights) ** 2), [0, 0, 0], (), newton, **limits
    )
    assert result.success, result.message
    tolerance = 1e-3 if holder in ("float32", "frame") else 1e-7
    assert_allclose(result.x, np.linalg.lstsq(design, heights, rcond=None)[0], atol=tolerance)


def test_a_boolean_outcome():
    outcome = table()[0]["treated"]
    result = newton(lambda b: np.sum(np.logaddexp(0, b) - outcome * b), 0)
    assert result.success and result.x[0] == pytest.approx(special.logit(outcome.mean()))


@each_setting
@each(
    "options",
    {
        "budgets": {"maxiter": np.int8(100), "maxfev": np.float32(1e4), "maxfun": np.uint16(900)},
        "arrays": {"maxiter": np.array(100), "maxtime": np.array([60.0])},
        "tolerances": {"gtol": np.float32(2**-30), "norm": np.int64(2), "xtol": np.float16(0)},
        "steps": {"eps": np.float32(2**-20), "max_trust_radius": np.int32(2)},
        "flags": {"disp": np.False_, "return_all": np.True_, "vectorized": np.False_},
        "others": {"derivatives": np.str_("central"), "workers": np.int64(1)},
    },
)
def test_options_as_numpy_scalars(setting, options):
    clean = {name: value.item() for name, value in options.items()}
    assert_same_run(solve(setting, options=options), solve(setting, options=clean))


def quietly(function):
    """So that anything raised comes from the solver's own arithmetic."""

    def call(*arguments):
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


EXTREMES = {
    "tiny": (lambda x: 1e-300 * rosen(x), [-1.2, 1]),
    "huge": (lambda x: 1e300 * rosen(x), [-1.2, 1]),
    "tiny x": (lambda x: rosen(x * 1e150), [-1.2e-150, 1e-310]),
    "flat": (lambda x: 0.0, [0, 0]),
    "unbounded": (lambda x: -np.exp(x @ x), [1, 1]),
    "hole": (lambda x: np.sum(np.sqrt(x)), [1, 1]),
    "nan": (lambda x: np.nan, [1, 1]),
    "infinite": (lambda x: np.inf, [1, 1]),
}


@each_method
@each("extreme", EXTREMES)
def test_our_own_arithmetic_raises_nothing(method, extreme):
    options = {"maxiter": 8, "disp": True}
    run = partial(minimize, quietly(extreme[0]), extreme[1], method=method, options=options)
    strict = run(callback=lambda intermediate_result: None)
    assert np.geterr() == dict.fromkeys(np.geterr(), "raise")
    assert_same_run(strict, quietly(run)())


@each_of(GENERAL)
@each("extreme", EXTREMES)
def test_nor_does_it_with_constraints(method, extreme):
    limits = {"bounds": (-1e308, 1e308), "constraints": LinearConstraint([1e-200, 1e200], ub=1e201)}
    run = partial(method, quietly(extreme[0]), extreme[1], maxiter=3, **limits)
    assert_same_run(run(), quietly(run)())


def test_nor_does_a_relative_step_that_underflows():
    run = partial(newton, quietly(rosen), [1e-310, 1], finite_diff_rel_step=1e-6)
    assert_same_run(run(), quietly(run)())


def test_the_users_own_arithmetic_still_raises():
    with pytest.raises(FloatingPointError):
        newton(lambda x: np.sum(np.sqrt(x)), [1.0])


@pytest.mark.parametrize("entry", ["1e-4000", "1e4000"])
def test_reading_a_wide_float_raises_nothing(entry):
    wide = quietly(np.longdouble)(entry) if np.finfo(np.longdouble).maxexp > 1024 else float(entry)
    result = newton(lambda x: wide, [0.0], jac=lambda x: [0], hess=lambda x: [[1]], maxiter=0)
    assert result.fun == float(entry) and (result.status == Status.NOT_FINITE) == (wide > 1)
