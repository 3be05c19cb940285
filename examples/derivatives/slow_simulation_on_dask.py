"""A simulation on a Dask cluster
==============================

A simulation that has no derivatives is calibrated, with its runs spread over a cluster. It needs
the extra ``[dask]``.

The cluster here is two processes. For many machines, give ``Client`` your scheduler's address.
"""

import logging

import numpy as np
from distributed import Client, LocalCluster
from matplotlib import pyplot
from scipy.optimize import minimize

import scipy_newton

CELLS, STEPS = 30, 400


def simulate(conductivities):
    """Temperatures over time in a rod of three materials, heated at one end."""
    faces = np.repeat(conductivities, CELLS // 3)
    temperature, readings = np.append(1.0, np.zeros(CELLS)), []
    for _ in range(STEPS):
        flux = faces * np.diff(temperature)
        temperature[1:-1] += np.diff(flux)
        readings.append(temperature[5::10].copy())
    return np.array(readings)


def misfit(conductivities, measured):
    return np.sum((simulate(conductivities) - measured) ** 2)


if __name__ == "__main__":
    truth = np.array([0.4, 0.15, 0.3])
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    # A worker's last heartbeat can meet a scheduler that has closed, which Dask logs as an error.
    local["silence_logs"] = logging.CRITICAL
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, **local) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(
            misfit,
            [0.25, 0.25, 0.25],
            args=(simulate(truth),),  # sent to each worker once
            bounds=[(0.01, 0.5)] * 3,  # above 0.5 the time steps are unstable
            method=scipy_newton.newton,
            options={"workers": client},
        )
    print(f"found {result.x.round(6)} for {truth}, in {result.nfev} simulations")

    _, ax = pyplot.subplots(layout="constrained")
    ax.plot(np.arange(0, STEPS, 20), simulate(truth)[::20], "o", color="grey")
    ax.plot(simulate(result.x))
    ax.set(xlabel="time step", ylabel="temperature, measured (dots) and fitted")
    pyplot.show()
