"""The ways to design block-diagonal gains, one module each. `design.METHODS` lists them."""
