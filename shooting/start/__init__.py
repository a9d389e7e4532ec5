"""In: a `Model`. Out: its scales, and a direct solution in the best basin that was seen."""
