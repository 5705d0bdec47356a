"""The use cases that the command, the dashboard and the library share."""
