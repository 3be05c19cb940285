"""`scipy_newton.batch` beside a loop over scipy and beside Optimistix, and how it scales.

python -m benchmarks.batch [speed | scale | workers] [--rows 20000] [--seed 0] [--write]
"""

import importlib.util
import tempfile
import time
import tracemalloc
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import optimize

from benchmarks import batch_problems as problems
from benchmarks import markdown
from scipy_newton import batch

# The loop over scipy, and the checks against it, take this many rows.
SAMPLE = 300
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac", "max_nfev": 50}


def timed(function, *arguments, clock=time.process_time, **keywords):
    start = clock()
    return function(*arguments, **keywords), clock() - start


def ours(made, **options):
    if isinstance(made, problems.Fits):
        given = made.model, made.xdata, made.ydata, made.p0
        return batch.curve_fit(*given, bounds=made.bounds, **options)
    return batch.minimize(made.fun, made.x0, made.args, made.bounds, **options)


def scipy_row(made, row, start):
    """scipy's answer at its defaults, or None."""
    if isinstance(made, problems.Fits):
        with suppress(RuntimeError):
            given = made.model, made.xdata, made.ydata[row], start
            return optimize.curve_fit(*given, bounds=made.bounds)[0]
        return None
    args = tuple(item[row] for item in made.args)
    return optimize.minimize(made.fun, start, args, bounds=made.bounds).x


def can_be_lowered(made, row, x, value):
    """Whether scipy, at tight tolerances, finds a lower value from x."""
    if isinstance(made, problems.Fits):
        again = optimize.least_squares(
            lambda p: made.model(made.xdata, *p) - made.ydata[row], x, bounds=made.bounds, **TIGHT
        )
        return again.cost < value * (1 - 1e-4)
    args = tuple(item[row] for item in made.args)
    return optimize.minimize(made.fun, x, args, bounds=made.bounds, tol=1e-14).fun < value - 1e-5


def optimistix_seconds(made):
    """Its Levenberg-Marquardt under `vmap`, in blocks of 100 rows, once it has been compiled."""
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)

    def fit(start, y):
        def residuals(p, y):
            return made.model(made.xdata, *p) - y

        return optimistix.least_squares(
            residuals, solver, start, y, max_steps=100, throw=False
        ).value

    compiled = jax.jit(jax.vmap(fit))
    starts = np.broadcast_to(made.p0, (len(made.ydata), made.p0.shape[-1]))
    blocks = [(starts[i : i + 100], made.ydata[i : i + 100]) for i in range(0, 1000, 100)]
    compiled(*blocks[0]).block_until_ready()
    return timed(lambda: [compiled(*block).block_until_ready() for block in blocks])[1] / 1000


def speed(options):
    lines = []
    for make in (*problems.FITS, *problems.LIKELIHOODS):
        made = make(options.rows, np.random.default_rng(options.seed))
        fits, seconds = timed(ours, made)
        curve, each = make in problems.FITS, seconds / options.rows
        starts = np.broadcast_to(made.p0 if curve else made.x0, fits.x.shape)
        looped = sum(timed(scipy_row, made, row, starts[row])[1] for row in range(SAMPLE))
        successes = np.flatnonzero(fits.success[:SAMPLE])
        false = sum(can_be_lowered(made, row, fits.x[row], fits.fun[row]) for row in successes)
        free, compiled = curve and not np.isfinite(made.bounds).any(), ""
        if free and importlib.util.find_spec("optimistix"):
            xp = importlib.import_module("jax.numpy")
            traced = make(1000, np.random.default_rng(options.seed))
            traced.model = make(1, np.random.default_rng(0), xp).model
            compiled = f"{optimistix_seconds(traced) / each:.1f}"
        work = "likelihood" if not curve else "curve" if free else "bounded curve"
        figures = f"{each * 1e6:.0f}", f"{looped / SAMPLE / each:.0f}", compiled
        lines.append([make.__name__, work, *figures, f"{fits.success.mean():.1%}", false])
    header = ["Problem", "Kind", "µs a row", "Times scipy's speed", "Times Optimistix's"]
    return markdown.table([*header, "Successes", "False successes"], lines)


def scale(options):
    lines = []
    for rows in (100_000, 300_000, 1_000_000):
        made = problems.relaxation(rows, np.random.default_rng(options.seed))
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "stack.npy", made.ydata)
            made.ydata = np.load(path, mmap_mode="r")
            fits, seconds = timed(ours, made)
            tracemalloc.start()
            ours(made)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        answers = sum(a.nbytes for a in (fits.x, fits.fun, fits.status, fits.nit, fits.covariance))
        sizes = f"{answers / 1e6:.0f}", f"{(peak - answers) / 1e6:.0f}"
        lines.append([f"{rows:,}", f"{seconds:.2f}", *sizes])
    return markdown.table(["Rows", "Seconds", "MB of answers", "MB more at the peak"], lines)


def workers(options):
    """By the clock on the wall, so the machine has to be idle. Each is the best of three."""
    lines = []
    for make, rows in ((problems.relaxation, 1_000_000), (problems.photons, 200_000)):
        made = make(rows, np.random.default_rng(options.seed))
        laps = [
            [timed(ours, made, clock=time.perf_counter, workers=count)[1] for count in (1, 2)]
            for _ in range(3)
        ]
        one, two = np.min(laps, axis=0)
        lines.append([make.__name__, f"{rows:,}", f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"])
    return markdown.table(["Problem", "Rows", "Seconds", "With `workers=2`", "Speed-up"], lines)


def main():
    tables = {"speed": speed, "scale": scale, "workers": workers}
    parser = markdown.parser("batch", __doc__)
    parser.add_argument("table", nargs="?", choices=tables, default="speed")
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # scipy's, about the rows with no signal
    markdown.publish(f"batch {options.table}", tables[options.table](options), options.write)


if __name__ == "__main__":
    main()
