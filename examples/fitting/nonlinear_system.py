"""A chemical equilibrium
======================

`root` finds the concentrations in dilute acetic acid, from four equations whose terms span eleven
decades.
"""

import numpy as np
from matplotlib import pyplot

from scipy_newton import root

ACID_CONSTANT, WATER_CONSTANT, TOTAL = 1.75e-5, 1e-14, 0.01  # in moles a litre


def equilibrium(concentrations):
    hydrogen, hydroxide, acetate, acid = concentrations
    return [
        hydrogen * acetate - ACID_CONSTANT * acid,
        hydrogen * hydroxide - WATER_CONSTANT,
        acetate + acid - TOTAL,
        hydrogen - acetate - hydroxide,  # the charges balance
    ]


found = root(equilibrium, [1e-3, 1e-7, 1e-3, 1e-2])
print(found.message, f"It took {found.ncalls} calls.")
species = ["H+", "OH-", "acetate", "acid"]
for name, concentration in zip(species, found.x, strict=True):
    print(f"{name:8} {concentration:.6e}")
print(f"pH = {-np.log10(found.x[0]):.3f}")

_, ax = pyplot.subplots(layout="constrained")
ax.bar(species, found.x, log=True)
ax.set_ylabel("moles a litre")
pyplot.show()
