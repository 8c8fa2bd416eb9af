"""Lower: from the structure of a description to a problem, and a way to bind its numbers."""
