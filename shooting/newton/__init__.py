"""In: a `Formulation` and a guess. Out: an extremal, and how well its mesh fits it."""
