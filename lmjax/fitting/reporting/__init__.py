"""Report: from the state in which a fit ended to a `Fit`."""
