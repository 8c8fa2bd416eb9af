"""The Levenberg-Marquardt iteration for one problem, on a flat vector of parameters.

Start with `loop`, which holds the iteration, and `state`, which holds what it carries and the
`System` through which it sees a problem. `proposal`, `damping`, `bounds` and `squares` choose each
step. `stopping` says when to stop, and `audit` takes a second look at a fit that has stopped.
`objective`, `losses`, `manifolds` and `systems` make a `System` from a residual function, and
`linear` solves its equations.

These modules share the notation of docs/method.md:

    x     the parameters
    r, J  the residual and its Jacobian; the cost is ½‖r‖²
    g     the gradient Jᵀr
    δ     a step, which solves (JᵀJ + λD) δ = -g
    λ, D  the damping, and its diagonal scale
    ρ     the gain ratio: the actual fall in cost over the predicted one
    ε     the machine epsilon of the dtype in use

A `model` here is the linearisation at one point, and never the caller's curve.
"""
