"""In: a `Model`. Out: a unit-free `System`, and its trajectory under any control."""
