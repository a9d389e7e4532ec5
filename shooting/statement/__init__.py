"""In: what the user wrote. Out: a plain `Model` of checked numbers and traced functions."""
