"""The derivatives of a solve with respect to its inputs.

`implicit` takes them from the equations that hold at the solution, which `stationary` states and
`hessians` solves. `unrolling` differentiates the steps themselves. Both use `gate` to keep a failed
fit's NaN away from the others.
"""
