"""Comparisons with other optimisers. Run one as ``python -m benchmarks.NAME``."""

import os

# Times are compared on one thread. BLAS reads these as it loads, so they precede every import.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
