"""A compiler from a jaxpr to vector code, with one row of a batch in each lane."""
