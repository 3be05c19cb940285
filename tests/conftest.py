import os
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers

os.environ["MPLBACKEND"] = "Agg"  # the examples inherit it

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=10)
settings.register_profile(
    "unshrunk", settings.get_profile("seeded"), phases=[Phase.explicit, Phase.generate]
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
# Hypothesis also draws from the literals of whichever modules are loaded, so the cases would change
# with each edit and with the order of the tests. It has no setting for that.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

# lmfit 1.3.2, the last for the oldest numpy, causes this after every fit by any method.
_LMFIT_WARNING = "ignore:Using UFloat objects with std_dev==0"
# scipy and statsmodels still make calls that numpy 2.6 deprecates. Ours would remain errors.
_NUMPY_WARNING = (
    "ignore:numpy.isfortran is deprecated|Passing several requirements as one string"
    r":DeprecationWarning:(scipy|statsmodels)\."
)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Spread a run of the whole suite over the cores. A part of it is quicker in one process."""
    option = config.option
    whole = config.args_source is config.ArgsSource.TESTPATHS
    whole = whole and not (option.keyword or option.plugins or option.usepdb or option.collectonly)
    if whole and getattr(option, "numprocesses", 0) is None and not hasattr(config, "workerinput"):
        option.numprocesses, option.maxprocesses, option.dist = "auto", 4, "worksteal"
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(name, "1")


def pytest_collection_modifyitems(items):
    # Not a project-wide setting, which would also bind scipy's tests when they are run from here.
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("error", _LMFIT_WARNING, _NUMPY_WARNING))
