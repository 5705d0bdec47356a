"""The model and the mathematics: arrays in, frozen results out, no I/O."""
