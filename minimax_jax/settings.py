"""Every number that steers the iterates or the status.

A number that only changes how fast a result is computed, or that a theorem fixes, stays beside its
code. Before adding one, see whether one of these already means what you need.
"""

# Accuracies. `accuracy.py` turns them into numbers for each precision.
ROUNDING = 8  # in units of ε, what a few operations lose
NOISE = 100  # in units of ε, what a long sum or a well-scaled linear solve loses
TARGET_POWER = 0.7  # of ε, the backward error that Newton steps reach on ill-conditioned data
VALUE_POWER = 0.45  # of ε, for the value, whose terms cancel and so cannot always reach √ε
FAR_POWER = 0.4  # of 1/ε; so far beyond a problem's scale, rounding leaves over half the digits
AT_REST = 1e-5  # of the point's size; such a step leaves five digits alone, in either precision

# Shares, for the decisions that need only an order of magnitude.
HALF = 0.5  # a fall that rounding cannot explain; and the part of an allowance that one use takes
SMALL = 0.1  # a part that counts for little beside the whole, though it is not yet noise
NEGLIGIBLE = 0.01  # a relative error or move that costs an interior method no steps
INEXACT = 1e-3  # the relative error of an inner solve that leaves the outer steps as they are

# Linear algebra.
PROBES = 3  # random products that estimate a row's length; fewer would often cancel by chance
CHANCE = 30  # the most by which a row's random samples are believed to fall short of its size
SWEEPS = 3  # of Ruiz's scaling; each takes the square root of the imbalance that is left
SHIFT_GROWTH = 100  # of a regularisation, in a trial that says nothing of the right amount
SOLVED = 1e-8  # a Krylov method's residual at its end; at 1e-6, one degenerate LP in fifty stalls
MEMORY = 15  # directions that a solve keeps; each resolves a flat one, for two more vectors
KRYLOV_ITERATIONS = 2000  # they bound a solve's time, and each caller judges the result
ITERATIONS_PER_ROW = 20  # exact arithmetic would need one, but rounding delays MINRES
INNER_ITERATIONS = 100  # the limit of a loop that takes one or two dozen on the hardest cases

# The first interior point.
GENEROSITY = 10  # starting too far out costs a step or two, and too far in costs dozens
WARMTH = 3  # the move off the boundary, in multiples of the start's relative error
# If f is not finite at the start: (factor on it, constant added, size of a random move). These step
# off a norm's tip, shrink what overflows, and enter a domain such as that of `log`.
FALLBACK_STARTS = (
    (1, 0, 1e-3),
    (0.5, 0, 0.1),
    (0, 0.5, 0.1),
    (1e-2, 0, 1e-3),
    (0, 1e-3, 1e-4),
    (0, -0.5, 0.1),
    (0, 10, 1),
)

# The interior step.
TO_CURVED_BOUNDARY = 0.95  # of the way; next to a curved boundary, a point can only creep along it
CURVED_ENOUGH = 0.8  # of a step, in a curved cone; further correctors cost more than they gain
CENTRING_POWER = 5  # a long predictor needs little centring; Mehrotra's 3 takes more steps
STRETCH = 2  # what a step has shown is trusted for this many times its length
SPREAD = 5  # Gondzio's: products within this factor of the target need no correction
CORRECTORS = 5  # later ones rarely lengthen the step
CORRECTORS_FROM = 100  # unknowns; there a factorisation costs many solves, so more than one pays
LINE_SEARCH_TRIALS = 10  # together they can shorten a step by 1/ε
FADING = 0.25  # the static regularisation's least fall in a step, lest it delay a distant solution

# Extragradient, and the paper's loops.
SNUG = 0.7  # of the limit on ηℓ, what a trial aims at; nearer, trials would often be rejected
ITERATIONS_PER_STEP = 40  # primal-dual ones; a certificate and a test of the lengths cost about ten
STEP_GROWTH = 1.05  # of η, below that aim; slow, so that few steps pay for a second trial
SIGMA_SQUARED = 0.8  # of the acceptance test; any value below 1 keeps the rate, and large is quick

# Progress.
PROGRESS = 0.9  # an error must fall to this share of its best, since rounding alone moves it
CONTRACTED = 0.6  # of the last move; towards a degenerate solution, Newton steps only halve
GROWN = 1.5  # a growth that no longer passes for the same size
STALE = 100  # the change of the error or the size that outdates the measured sensitivity
DOUBT = 4  # before a stall is believed on weak evidence, wait this many times as long

# Innermost steps: of self-tuning Newton methods, of loops around those, and of all other methods.
NEWTON_STEPS = 2_000  # the default limit; a problem that suits them takes some tens
NESTED_STEPS = 100_000  # the same for thousands of subproblems
SLOW_STEPS = 1_000_000  # the same for a sublinear rate
NEWTON_SETTLE = 3  # without progress, they count as stopped, since each should gain a digit
NEWTON_OVERDUE = 25  # by then most feasible programs are solved, so suspect an empty set
NEWTON_BUDGET = 60  # for a subproblem; most whole problems end sooner, with no momentum
NESTED_BUDGET = 500  # the same for a first-order solver, which needs more steps at any γ
PATIENCE = 0.05  # of the default limit, without progress and far from rounding, before giving up

# The searches for wrong curvature, which must cost little beside the solve.
SEARCH_STEPS = 40  # if each calls f
STORED_SEARCH_STEPS = 300  # if the Hessian is stored
