"""Writing safely, and the containers that results are kept in."""
