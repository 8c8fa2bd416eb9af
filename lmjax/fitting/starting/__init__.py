"""Start: values for the parameters that the caller left out, by a guess or by the search."""
