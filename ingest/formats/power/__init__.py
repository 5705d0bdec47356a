"""Power grids. Each reader gives a case, and `swing` makes the one model of it."""
