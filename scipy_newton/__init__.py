"""Newton optimisers for `scipy.optimize.minimize`: pass ``method=scipy_newton.newton``."""

from scipy_newton._interface.inverse import InverseHessian
from scipy_newton._interface.report import DerivativeCheck
from scipy_newton._public.differences import check_derivatives, gradient, hessian, jacobian
from scipy_newton._public.methods import interior_point, newton, sqp
from scipy_newton._status import Status

__version__ = "0.1.0"

__all__ = [
    "DerivativeCheck",
    "InverseHessian",
    "Status",
    "check_derivatives",
    "gradient",
    "hessian",
    "interior_point",
    "jacobian",
    "newton",
    "sqp",
]
