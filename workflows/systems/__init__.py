"""Getting a system from a file, an upload or the database, and every change to a stored one."""
