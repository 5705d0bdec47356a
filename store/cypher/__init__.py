"""What analysts use: guarded queries, their answers, the cookbook and the py2neo bridge."""
