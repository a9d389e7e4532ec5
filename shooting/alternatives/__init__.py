"""The paper's other methods, behind the same `Problem`: for cross-checking a shooting result."""
