"""`Run` and `Step`, and how they are printed, drawn and stored."""
