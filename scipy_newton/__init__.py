"""Newton optimisers for `scipy.optimize.minimize`: pass ``method=scipy_newton.newton``."""

from importlib import import_module
from typing import TYPE_CHECKING

# Editors and type checkers read these imports. At run time `__getattr__` makes each when its name
# is first used, so that importing the package costs almost nothing.
if TYPE_CHECKING:
    from scipy_newton import adapters, batch, legacy
    from scipy_newton._batch.result import BatchResult
    from scipy_newton._constrained.public import interior_point, sqp
    from scipy_newton._core.inverse_hessian import InverseHessian
    from scipy_newton._core.printed_result import Result
    from scipy_newton._core.status import Status
    from scipy_newton._derivatives.public import check_derivatives, gradient, hessian, jacobian
    from scipy_newton._derivatives.verification import DerivativeCheck
    from scipy_newton._display.compare import Comparison, compare
    from scipy_newton._display.plot import plot
    from scipy_newton._glm.glm import GLM
    from scipy_newton._glm.public import irls
    from scipy_newton._inference.contour import contour
    from scipy_newton._inference.contour_result import Contour
    from scipy_newton._inference.profile import profile
    from scipy_newton._inference.profile_result import Profile
    from scipy_newton._inference.public import covariance, propagate, standard_errors, summary
    from scipy_newton._inference.summary import Summary
    from scipy_newton._large.large_matrix import LargeMatrix
    from scipy_newton._least_squares.curve_fit import curve_fit
    from scipy_newton._least_squares.curve_result import CurveFit
    from scipy_newton._least_squares.least_squares import least_squares
    from scipy_newton._least_squares.public import gauss_newton, levenberg_marquardt
    from scipy_newton._least_squares.sum_of_squares import SumOfSquares
    from scipy_newton._namesakes.minpack import fsolve, leastsq
    from scipy_newton._newton import newton
    from scipy_newton._patching.log import CallLog
    from scipy_newton._patching.patched import patched
    from scipy_newton._roots.root import root
    from scipy_newton._textbook.line_searches import (
        damped_newton,
        gradient_descent,
        hybrid_newton,
        modified_newton,
        newton_cg,
        pure_newton,
    )
    from scipy_newton._textbook.trust_regions import (
        cubic_newton,
        trust_dogleg,
        trust_exact,
        trust_steihaug,
    )

__version__ = "0.4.0"

__all__ = [
    "GLM",
    "BatchResult",
    "CallLog",
    "Comparison",
    "Contour",
    "CurveFit",
    "DerivativeCheck",
    "InverseHessian",
    "LargeMatrix",
    "Profile",
    "Result",
    "Status",
    "SumOfSquares",
    "Summary",
    "adapters",
    "batch",
    "check_derivatives",
    "compare",
    "contour",
    "covariance",
    "cubic_newton",
    "curve_fit",
    "damped_newton",
    "fsolve",
    "gauss_newton",
    "gradient",
    "gradient_descent",
    "hessian",
    "hybrid_newton",
    "interior_point",
    "irls",
    "jacobian",
    "least_squares",
    "leastsq",
    "legacy",
    "levenberg_marquardt",
    "modified_newton",
    "newton",
    "newton_cg",
    "patched",
    "plot",
    "profile",
    "propagate",
    "pure_newton",
    "root",
    "sqp",
    "standard_errors",
    "summary",
    "trust_dogleg",
    "trust_exact",
    "trust_steihaug",
]

_MODULES = {
    "_batch.result": ("BatchResult",),
    "_constrained.public": ("interior_point", "sqp"),
    "_core.inverse_hessian": ("InverseHessian",),
    "_core.printed_result": ("Result",),
    "_core.status": ("Status",),
    "_derivatives.public": ("check_derivatives", "gradient", "hessian", "jacobian"),
    "_derivatives.verification": ("DerivativeCheck",),
    "_display.compare": ("Comparison", "compare"),
    "_display.plot": ("plot",),
    "_glm.glm": ("GLM",),
    "_glm.public": ("irls",),
    "_inference.contour": ("contour",),
    "_inference.contour_result": ("Contour",),
    "_inference.profile": ("profile",),
    "_inference.profile_result": ("Profile",),
    "_inference.public": ("covariance", "propagate", "standard_errors", "summary"),
    "_inference.summary": ("Summary",),
    "_large.large_matrix": ("LargeMatrix",),
    "_least_squares.curve_fit": ("curve_fit",),
    "_least_squares.curve_result": ("CurveFit",),
    "_least_squares.least_squares": ("least_squares",),
    "_least_squares.public": ("gauss_newton", "levenberg_marquardt"),
    "_least_squares.sum_of_squares": ("SumOfSquares",),
    "_namesakes.minpack": ("fsolve", "leastsq"),
    "_newton": ("newton",),
    "_patching.log": ("CallLog",),
    "_patching.patched": ("patched",),
    "_roots.root": ("root",),
    "_textbook.line_searches": (
        "damped_newton",
        "gradient_descent",
        "hybrid_newton",
        "modified_newton",
        "newton_cg",
        "pure_newton",
    ),
    "_textbook.trust_regions": ("cubic_newton", "trust_dogleg", "trust_exact", "trust_steihaug"),
}

# Hidden from type checkers, which would otherwise take any misspelt name for an attribute.
if not TYPE_CHECKING:

    def __getattr__(name):
        if name in ("adapters", "batch", "legacy"):
            return import_module(f"{__name__}.{name}")
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])
