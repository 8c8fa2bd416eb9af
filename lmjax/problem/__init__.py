"""One fit: its description, the choice of its stages, and its run through the loop.

`definition` says what a fit is, `planning` chooses how to solve it, and `stage_run` takes it
through the loop of `lmjax.core`. Errors, derivatives and statistics start from `linearisation`.
"""
