"""Static models: exact rank of balances and meters, islands, critical sets, plans, accuracy and reconciliation."""
