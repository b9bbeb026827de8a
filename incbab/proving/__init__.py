"""Between the search and the checker: the checker's reading of a model as a system, and proofs."""
