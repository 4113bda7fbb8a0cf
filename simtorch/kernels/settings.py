"""The constants that the search's kernels share with its torch engine. This needs no Numba."""

# The columns of a Gauss-Newton schedule, which has a row for each step:
# - the share of the last move that is kept
# - a factor on the damping, and how quickly the damping adapts
# - for conjugate gradients: a factor on the most iterations, and the squared residual that suffices
# - how many phases are frozen after the step
MOMENTUM, DAMPING, ADAPTATION, ITERATIONS, TOLERANCE, FROZEN, COLUMNS = range(7)

CURVATURE_FLOOR = 0.1  # the share of the mean curvature that is added to each atom's own
USUAL_COSINE = 0.1  # between successive changes of the velocity; below it, the damping rises
LONGEST_STEP = 0.35  # in radians, as a root mean square over the atoms
MOST_DIRECT_ENTRIES = 25  # of Y; with more, conjugate gradients are quicker than a factorisation
PRECODED_CURVATURE = 0.4  # a factor on that of the leaks behind a precoder, found by trial
ITERATION_LIMIT = 64  # of conjugate gradients, whatever the schedule says
RIDGE = 1e-6  # relative, on the Gram matrix's diagonal, which single precision then keeps definite

LEAST_SINR = 1e-6  # added in the model of annealing behind a precoder, for a user without power
MODULUS, MULTIPLIER = 2**31 - 1, 48271  # Park and Miller's random generator, exact in doubles
