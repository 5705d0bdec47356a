"""Results in an operator's words, the same on the command line, in the dashboard and in reports."""
