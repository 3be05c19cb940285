"""Newton optimisers for `scipy.optimize.minimize`: pass ``method=scipy_newton.newton``."""

from scipy_newton import adapters
from scipy_newton._constrained.public import interior_point, sqp
from scipy_newton._core.inverse_hessian import InverseHessian
from scipy_newton._core.status import Status
from scipy_newton._derivatives.public import check_derivatives, gradient, hessian, jacobian
from scipy_newton._derivatives.verification import DerivativeCheck
from scipy_newton._display.compare import Comparison, compare
from scipy_newton._display.plot import plot
from scipy_newton._glm.glm import GLM
from scipy_newton._glm.public import irls
from scipy_newton._inference.public import covariance, standard_errors, summary
from scipy_newton._inference.summary import Summary
from scipy_newton._large.large_matrix import LargeMatrix
from scipy_newton._least_squares.curve_fit import curve_fit
from scipy_newton._least_squares.least_squares import least_squares
from scipy_newton._least_squares.public import gauss_newton, levenberg_marquardt
from scipy_newton._least_squares.sum_of_squares import SumOfSquares
from scipy_newton._newton import newton
from scipy_newton._roots.root import root
from scipy_newton._textbook import (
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
