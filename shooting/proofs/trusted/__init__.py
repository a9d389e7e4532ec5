"""The mathematics that `verify` rests on. Nothing here may import the solver or the search."""
