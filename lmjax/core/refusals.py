"""The features that do not go together, and why.

A feature is an option, a form of data or a property of the caller's function, and is known by the
words that the error uses for it. Wherever a call's features become known, they are passed to
`check_compatible`. docs/limits.md shows the table, and `python -m tests.core.test_refusals`
writes it there.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Refusal(NamedTuple):
    """`feature` cannot be combined with any one of the `others`."""

    feature: str
    others: tuple[str, ...]
    reason: str


# A feature that is one keyword goes by that keyword. The others are named here, so that the table
# and the checks spell them alike.

# Forms of data
GROUPS = "by= or a list of curves"
IMAGES = "a curve of several axes"
MISSING_X = "a missing x"

# Models
SEVERAL = "several models"
ON_HOST = "a model that cannot be traced"
NEIGHBOURS = "a model that reads other points' x"
OWN_JACOBIAN = "a Jacobian of your own"
REVERSE_ONLY = "a function with only a reverse rule (custom_vjp)"
WHILE_LOOP = "a function with a while_loop"
SPARSE = "a problem of lmjax.sparse"

# Noise and losses
POISSON_LOSS = "the Poisson loss"
RICIAN_LOSS = "the Rician loss"
ROBUST_LOSS = "a robust loss"
TERM_LOSSES = "a loss for each term"
NOISE_FUNCTION = "a function as sigma"
LIKELIHOOD = "a Likelihood"
_NOISE_MODELS = (NOISE_FUNCTION, RICIAN_LOSS, LIKELIHOOD)

# Parameters
CORRELATED = "a correlated prior"
MIXED_SHARING = "names that are shared in different ways"
RANDOM_BOUNDS = "bounds on a random parameter"
PARTLY_FIXED = "a parameter that is fixed only in part"

# Methods
UNROLLED = "unrolled derivatives"
CG = "linear_solver='cg'"
DUAL = "linear_solver='dual'"
CHOSEN_JACOBIAN = "a jacobian other than 'auto'"
GIVEN_JACOBIAN = "a Jacobian of your own or by differences"

# Questions about a fit
EVIDENCE = "log_evidence"
POSTERIOR = "a posterior"
MIXED_EFFECTS = "mixed_effects"
DERIVED_PROFILE = "the profile of a function of several parameters"
NO_SIGMA = "a prediction band or invert without sigma"

REFUSALS = (
    Refusal("sigma", ("data_covariance",), "the covariance holds the variances already"),
    Refusal(
        POISSON_LOSS,
        ("sigma", NOISE_FUNCTION, "data_covariance", "complex data"),
        "counts are real, and set their own variance",
    ),
    Refusal(LIKELIHOOD, ("sigma",), "it is the whole density. Write the width into it"),
    Refusal(
        ROBUST_LOSS,
        (NOISE_FUNCTION, "log_likelihood", EVIDENCE, POSTERIOR),
        "it is no density. Use a Likelihood, such as Student's t",
    ),
    *(
        Refusal(feature, _NOISE_MODELS, reason)
        for feature, reason in (
            ("complex data", "their points are real. Stack the two parts"),
            ("data_covariance", "their points are independent"),
            ("x_sigma", "a distance from the curve needs Gaussian noise of a given size"),
            (OWN_JACOBIAN, "it lacks the derivatives of the noise. Leave jacobian='auto'"),
            ("chunk_rows", "a chunk must be a plain least-squares problem"),
        )
    ),
    Refusal(
        "x_sigma",
        ("log_likelihood", EVIDENCE, POSTERIOR),
        "the true x would have to be integrated out",
    ),
    Refusal(
        LIKELIHOOD, ("the bootstrap", "outliers", NO_SIGMA), "its noise is known only as a density"
    ),
    Refusal(
        DERIVED_PROFILE,
        ("a function that cannot be traced",),
        "it would be called millions of times. Write it in NumPy, or use the bootstrap",
    ),
    Refusal("outliers", ("data_covariance",), "a correlated point has no residual of its own"),
    Refusal(CORRELATED, (MIXED_SHARING,), "it must count once for each curve, or for each level"),
    Refusal(
        EVIDENCE,
        ("constraints", "a prior on a tied parameter", MIXED_SHARING),
        "Laplace's formula is applied to free parameters, and to one level of sharing",
    ),
    Refusal(POSTERIOR, ("shared", "an equality constraint"), "its chains move one curve freely"),
    Refusal(
        "x_sigma",
        (POISSON_LOSS, "complex data", "data_covariance", IMAGES, NEIGHBOURS),
        "a distance from the curve needs a row of real points, each with Gaussian noise of its own",
    ),
    Refusal(
        "x_sigma",
        ("a model that has no forward derivative", ON_HOST),
        "the nearest point of the curve is found from its traced slope in x",
    ),
    Refusal("x_sigma", ("the bootstrap",), "that resamples y alone. Use a profile"),
    Refusal(
        OWN_JACOBIAN,
        ("ties", "x_sigma", "priors", "constraints", "poses"),
        "it lacks their derivatives. Leave jacobian='auto'",
    ),
    Refusal(
        "chunk_rows",
        ("x_sigma", "priors", "constraints", "poses", POISSON_LOSS, "data_covariance", IMAGES),
        "a chunk must be a plain least-squares problem in a row of independent points",
    ),
    Refusal(
        "constraints",
        (UNROLLED, CG, DUAL),
        "their multipliers need a factored JᵀJ and as many rounds as it takes",
    ),
    Refusal(CG, (GIVEN_JACOBIAN,), "it forms no Jacobian. Leave jacobian='auto'"),
    Refusal(CG, (UNROLLED, WHILE_LOOP), "a loop of unknown length cannot be run in reverse"),
    Refusal(
        REVERSE_ONLY,
        (CG, "jacobian='forward'"),
        "these need forward mode. Use jacobian='reverse', with another linear_solver",
    ),
    Refusal(
        "chunk_rows",
        (CG, DUAL, OWN_JACOBIAN),
        "lmjax linearises each chunk itself, for 'cholesky', 'qr' or 'svd'",
    ),
    Refusal(
        SPARSE,
        ("acceleration", "chunk_rows", CHOSEN_JACOBIAN, "scaling='pooled'"),
        "it is linearised and scaled block by block",
    ),
    Refusal(
        "shared",
        ("another linear_solver", "acceleration", "chunk_rows", UNROLLED),
        "a global fit is solved by the Schur complement of its curves",
    ),
    Refusal(
        "shared",
        ("diagnose", "multistart_fit"),
        "these take the curves one by one. A global fit has undetermined, and search=True",
    ),
    Refusal(
        "data_covariance",
        (GROUPS,),
        "one matrix cannot serve curves of different lengths. Pad them, and pass a mask",
    ),
    Refusal(
        SEVERAL,
        ("x_sigma", "data_covariance", "axis", "data", "by"),
        "each has one plain curve. Write one model that chooses by a column of x",
    ),
    Refusal("scale='mad'", ("multistart_fit",), "runs are ranked by one cost. Use search=True"),
    Refusal("axis", (GROUPS,), "such curves have one axis each"),
    Refusal("sort_x", ("arrays",), "only the rows of a table or a list are sorted. Sort x and y"),
    Refusal(
        NEIGHBOURS,
        (MISSING_X,),
        "such points can be left out only of a one-axis curve, with no data_covariance and with a "
        "value at each point in every array of x. Fill them in",
    ),
    Refusal(NEIGHBOURS, ("invert",), "its value at one x is not that of the fitted curve"),
    Refusal(TERM_LOSSES, ("chunk_rows",), "a chunk mixes the terms, example by example"),
    Refusal(
        TERM_LOSSES, ("errors",), "such terms have no one level of noise, and a penalty has none"
    ),
    Refusal(TERM_LOSSES, ("fit",), "a curve is one term. Write its residual for solve"),
    Refusal(
        MIXED_EFFECTS,
        ("shared", "priors"),
        "a parameter that is not random is common to all curves, and the priors are what it learns",
    ),
    Refusal(
        MIXED_EFFECTS,
        (RANDOM_BOUNDS, "constraints"),
        "Laplace's formula needs a free minimum. A lognormal parameter stays positive by itself",
    ),
    Refusal(
        MIXED_EFFECTS,
        (ROBUST_LOSS, "x_sigma"),
        "it needs the density of y. For outliers use a Likelihood, such as Student's t",
    ),
    Refusal(
        MIXED_EFFECTS,
        (SEVERAL, PARTLY_FIXED),
        "all curves must have the same parameters. Write one model, with a fixed column",
    ),
    Refusal(
        MIXED_EFFECTS,
        (OWN_JACOBIAN, "chunk_rows", "a callback with no derivative"),
        "the gradient of the likelihood takes the model's second derivatives on whole curves",
    ),
    Refusal(
        MIXED_EFFECTS,
        ("jit, vmap or grad", "history", "derivative"),
        "its outer loop runs in Python, on many batches of fits",
    ),
    Refusal("within", ("a loss",), "a constraint adds no cost"),
    Refusal("bounds of sparse variables", ("poses",), "a step on a manifold cannot be clipped"),
    Refusal("separable_fit", ("a Vector",), "it projects scalars. fit finds linear parameters too"),
)


def check_compatible(features: Mapping[str, object]) -> None:
    """Raise if a call has two features that do not go together.

    `features` maps a feature to something that is true if the call has it. One that is left out
    counts as absent.
    """
    for refusal in REFUSALS:
        if not features.get(refusal.feature):
            continue
        for other in refusal.others:
            if features.get(other):
                raise ValueError(
                    f"{refusal.feature} cannot be combined with {other}: {refusal.reason}."
                )
