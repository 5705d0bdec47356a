"""`python -m reobserve.cli` is the `reobserve` command."""

from reobserve.cli.main import main

main()
