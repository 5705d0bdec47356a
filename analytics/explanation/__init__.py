"""Results in an operator's words and as figures, the same on the command line, in the dashboard and in reports."""
