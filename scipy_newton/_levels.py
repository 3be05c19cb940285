"""The thresholds that many mechanisms share. Few are critical to a factor of two."""

from scipy_newton._base import EPSILON

# A change or an error is graded by its ratio to σ, the noise in what was measured.

# |change| ≤ FLOOR·σ is all that noise gives, so a decrement this small is down to the floor.
FLOOR = 4.0
# |change| > SIGNIFICANT·σ counts as evidence.
SIGNIFICANT = 10.0
# |change| > CERTAIN·σ is no accident, even among many samples or with σ underestimated.
CERTAIN = 30.0
# |change| > CLEAR·σ is known to 1%, so that it can be compared with another.
CLEAR = 100.0
# |change| > PRECISE·σ is known to 0.1%.
PRECISE = 1e3
# A decrease < NEAR_FLOOR·σ is within one Newton step of the floor.
NEAR_FLOOR = 1e4
# |change| > AMPLE·σ leaves room for any error in the estimate of σ.
AMPLE = 1e5
# What was learnt where f > DWARFING·max(|f|, 1) says nothing of f here, whose digits it rounds off.
DWARFING = 1e18

# One quantity is graded by how small it is beside another of its kind: an error beside its value,
# a gain beside the decrease so far, or a curvature beside the largest. The levels above serve for
# the inverse ratio.
# part ≥ MOST·whole is nearly all of it.
MOST = 0.9
# part ≤ MINOR·whole leaves the first digit of the whole as it is.
MINOR = 0.1
# part ≤ MARGINAL·whole leaves two digits.
MARGINAL = 1e-2
# part ≤ MINUTE·whole leaves three digits.
MINUTE = 1e-3
# f hardly depends on a variable if a move of its own size changes f by < HARDLY·|f|.
HARDLY = 1e-4
# A gain ≤ SLIGHT·(the decrease so far) is next to nothing.
SLIGHT = 1e-5
# part ≤ SINGLE_PRECISION·whole may be the rounding of a computation in float32.
SINGLE_PRECISION = 1e-6
# part ≤ ROOT_EPSILON·whole is below the error of a forward difference.
ROOT_EPSILON = 1e-8
# Noise ≤ HARMLESS·|f| may be the rounding of terms that cancel, and so needs no evidence.
HARMLESS = 1e-10
# part ≤ ROUNDING·whole may be the rounding of a long computation in double precision.
ROUNDING = 1e-12
# part ≤ LAST_BITS·whole is the rounding of a few operations.
LAST_BITS = 64 * EPSILON
# A magnitude below AS_ZERO is no unit, and powers of its difference steps would underflow.
AS_ZERO = 1e-70

# A step, as a fraction of its variable.

# step ≥ SHORTEST_STEP·|x|, so that rounding leaves the step its length and direction.
SHORTEST_STEP = 1e3 * EPSILON
# A first step for differencing a gradient is a little above √ε, since gradients carry some noise.
GRADIENT_STEP = 1e-7
# A first step for a second difference is about ε^¼, which even single precision resolves.
SECOND_STEP = 1e-4
# No subtraction is made, so the complex step can be far below any scale on which f curves.
COMPLEX_STEP = 1e-30
# A step ≤ NEGLIGIBLE_STEP·|x| does not change the Hessian.
NEGLIGIBLE_STEP = 1e-8
# Within NEARBY·|x| of a point, its model and its noise are expected to hold.
NEARBY = 1e-2
# No point of our own choosing moves a variable by > FARTHEST·|x|, unless it seeks a scale.
FARTHEST = 100.0
# A search for step lengths takes at most this many rounds, enough to grow from 1e-16 to 1.
ROUNDS = 8
# In one such round a step grows by at most this factor.
FASTEST_GROWTH = 1e3

# A search that shortens, bisects or corrects a step makes at most this many trials.
TRIALS = 30

# A trust region goes by ρ = actual decrease / predicted decrease (Nocedal and Wright, 4.1).

# A step is accepted if ρ > ACCEPTABLE.
ACCEPTABLE = 1e-4
# The region shrinks if ρ < POOR.
POOR = 0.25
# The region grows if ρ > GOOD.
GOOD = 0.75
# After a good step, radius ≥ GROWTH·‖step‖.
GROWTH = 2.5
# A step that does not lower f is cut by this factor, where nothing suggests a better one.
SHRINKAGE = 0.25
# A stale Hessian is replaced after this many rejected steps in a row.
PATIENCE = 2
# A feature that lasts through this many halvings of a line is no smooth turn.
HALVINGS = 10
# From a good guess, this many active sets are tried before a surer method takes over.
ACTIVE_SETS = 4
# A step is corrected for the curvature of the constraints, or the residuals, at most this often.
CORRECTIONS = 2
# Gauss-Newton steps serve while each removes > BRISK·‖r‖² (Fletcher and Xu, 1987).
BRISK = 0.2
