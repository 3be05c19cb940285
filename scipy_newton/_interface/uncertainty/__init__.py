"""The covariance of the estimates, from whatever curvature a result holds."""
