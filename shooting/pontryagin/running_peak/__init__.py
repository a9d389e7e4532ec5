"""P3^θ, in which a state z follows the running peak of the output."""
