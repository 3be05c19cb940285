"""Newton optimisers for `scipy.optimize.minimize`: pass ``method=scipy_newton.newton``."""

from scipy_newton import adapters
from scipy_newton._interface.inverse import InverseHessian
from scipy_newton._interface.large_matrix import LargeMatrix
from scipy_newton._interface.report import DerivativeCheck
from scipy_newton._interface.sum_of_squares import SumOfSquares
from scipy_newton._interface.summary import Summary
from scipy_newton._interface.table import Comparison
from scipy_newton._public.comparison import compare
from scipy_newton._public.curve_fit import curve_fit
from scipy_newton._public.differences import check_derivatives, gradient, hessian, jacobian
from scipy_newton._public.fitting import gauss_newton, levenberg_marquardt
from scipy_newton._public.glm import GLM, irls
from scipy_newton._public.inference import covariance, standard_errors, summary
from scipy_newton._public.least_squares import least_squares
from scipy_newton._public.methods import interior_point, newton, sqp
from scipy_newton._public.plotting import plot
from scipy_newton._public.root import root
from scipy_newton._public.textbook import (
    cubic_newton,
    damped_newton,
    gradient_descent,
    hybrid_newton,
    modified_newton,
    newton_cg,
    pure_newton,
    trust_dogleg,
    trust_exact,
    trust_steihaug,
)
from scipy_newton._status import Status

__version__ = "0.2.0"

__all__ = [
    "GLM",
    "Comparison",
    "DerivativeCheck",
    "InverseHessian",
    "LargeMatrix",
    "Status",
    "SumOfSquares",
    "Summary",
    "adapters",
    "check_derivatives",
    "compare",
    "covariance",
    "cubic_newton",
    "curve_fit",
    "damped_newton",
    "gauss_newton",
    "gradient",
    "gradient_descent",
    "hessian",
    "hybrid_newton",
    "interior_point",
    "irls",
    "jacobian",
    "least_squares",
    "levenberg_marquardt",
    "modified_newton",
    "newton",
    "newton_cg",
    "plot",
    "pure_newton",
    "root",
    "sqp",
    "standard_errors",
    "summary",
    "trust_dogleg",
    "trust_exact",
    "trust_steihaug",
]
