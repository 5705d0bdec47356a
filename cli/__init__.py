"""The `reobserve` command."""
