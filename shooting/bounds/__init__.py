"""In: controls and extremals. Out: `upper` from a replay, the best bracket, and the sensitivities."""
