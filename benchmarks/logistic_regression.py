"""Times a logistic regression of 200,000 x 50 beside scikit-learn and statsmodels.

Each time includes building the model. Run: python benchmarks/logistic_regression.py
"""

import time
import tracemalloc

import numpy as np
import pandas
import statsmodels.api
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import scipy_newton

ROWS, COLUMNS, REPEATS = 200_000, 50, 3


def with_irls(X, y):
    model = scipy_newton.GLM(X, y, "binomial")
    return minimize(model, np.zeros(COLUMNS), method=scipy_newton.irls).x


def with_scikit_learn(X, y):
    model = LogisticRegression(C=np.inf, solver="newton-cholesky", fit_intercept=False)
    return model.fit(X, y).coef_[0]


def with_statsmodels(X, y):
    return statsmodels.api.GLM(y, X, statsmodels.api.families.Binomial()).fit().params


def compare_times(X, y):
    """The solvers take turns, so that a busy machine slows them alike."""
    solvers = [with_irls, with_scikit_learn, with_statsmodels]
    seconds, answers = dict.fromkeys(solvers, np.inf), {}
    for solver in solvers * REPEATS:
        start = time.perf_counter()
        answers[solver] = solver(X, y)
        seconds[solver] = min(seconds[solver], time.perf_counter() - start)
    for solver in solvers:
        error = np.abs(answers[solver] - answers[with_statsmodels]).max()
        ratio = seconds[solver] / seconds[with_irls]
        print(
            f"{solver.__name__:18} {seconds[solver]:6.2f} s  {ratio:5.1f} x  "
            f"differs from statsmodels by {error:.0e}"
        )


def report_memory(label, X, size, y):
    tracemalloc.start()
    with_irls(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{label:18} X takes {size / 1e6:3.0f} MB, and the fit {peak / 1e6:3.0f} MB more")


def main():
    random = np.random.default_rng(0)
    X = random.standard_normal((ROWS, COLUMNS))
    y = 1.0 * (random.random(ROWS) < expit(X @ random.normal(0, 0.3, COLUMNS)))
    compare_times(X, y)
    for design in (X, X.astype(np.float32), (10 * X).astype(np.int32), X > 0):
        report_memory(str(design.dtype), design, design.nbytes, y)
    frame = pandas.DataFrame({i: X[:, i] > 0 if i % 2 else X[:, i] for i in range(COLUMNS)})
    report_memory("mixed DataFrame", frame, frame.memory_usage().sum(), y)


if __name__ == "__main__":
    main()
