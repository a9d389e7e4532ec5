"""The level form: minimise a constant z plus the running cost, with each output at most z at all times."""
