"""Where new sensors and links restore observability, after a failure or before one."""
