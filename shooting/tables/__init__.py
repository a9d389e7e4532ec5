"""The table of scenarios that a sweep reads, and the results file that it resumes from."""
