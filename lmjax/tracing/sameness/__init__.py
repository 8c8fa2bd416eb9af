"""When two functions are the same, so that one trace and one kernel serve both.

Two functions are the same if their traces have the same `digest`. Tracing takes milliseconds, and
so the `watch` proves, where it can, that a function would trace as it did before. What is known of
a function in one such state is kept in its `memo`.
"""
