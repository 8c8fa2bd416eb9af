"""Forward differentiation that keeps track of which parameter reaches which element."""
