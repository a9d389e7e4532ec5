"""In: an extremal and a path of weights or data. Out: the extremal at the other end."""
