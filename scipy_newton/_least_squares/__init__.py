"""Nonlinear least squares: `SumOfSquares`, its methods, `least_squares` and `curve_fit`."""
