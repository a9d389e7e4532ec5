"""Direct methods for the peak problem. Private to peakshoot: the public names are in `shooting`."""
