import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"  # the examples inherit it

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# lmfit 1.3.2, the last for the oldest numpy, causes this after every fit by any method.
_LMFIT_WARNING = "ignore:Using UFloat objects with std_dev==0"


def pytest_collection_modifyitems(items):
    # Not a project-wide setting, which would also bind scipy's tests when they are run from here.
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("error", _LMFIT_WARNING))
