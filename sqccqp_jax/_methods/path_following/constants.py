"""The tuning constants of path following, each with its reason."""

SHORT_STEP_SIGMA = 0.1  # γ = 1 − σ/√ν, as in the paper's Theorem 3.
SHORT_STEP_RANGE = 80  # The largest ln(μ0/μ) that the short step's default iteration limit allows for.
LONG_STEP_MAX_ITER = 500  # Also the least limit on Newton steps for one μ.
SETBACKS = 4  # After this many steps that fail to lower δ from below 1, δ is taken to be rounding error.
ARMIJO_DECREASE = 0.35  # A step must gain this share of what its slope promises,
LEAST_SLACK_SHARE = 0.1  # and keep this share of each slack.
CENTRING_SHARE = 0.1  # The error left in the scenarios, as a share of the δ expected at their x,
LOOSEST_CENTRING = 0.5  # and at most.
START_CENTRING = 0.01  # The same, at a given x0.
CENTRING_PASSES = 50  # A few is usual.
DEEPEST_CENTRING = 0.05  # No pass aims a product s·λ below this share of what it is.
FARTHEST_POWER = 0.375  # Variables drift along an unbounded optimal set. Beyond eps^−this, scales stay put.
BARRIER_ROUNDINGS = 100  # Of the cost's terms. Below that, a barrier cannot show a lack of interior.
RECOURSE_POWER = 0.75  # `recourse` asks for eps to this power, since its Hessian inherits the point's error.
MOST_REGULARISATION = 1e7  # Times the usual. Beyond it, Newton's steps in x give up.
