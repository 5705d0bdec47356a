"""Results for people to keep: plots, tables, the incident report and the paper's experiment."""
