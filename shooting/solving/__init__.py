"""In: a model and what the user asked for. Out: steps, and a run that says how it ended."""
