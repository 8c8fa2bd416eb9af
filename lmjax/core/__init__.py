"""The Levenberg-Marquardt iteration for one problem, on a flat vector of parameters."""
