"""The questions that every kind of model answers, and set cover and maximum coverage on those answers.

States and prices go in as arrays, and states come out. Plans, names and networks are made in `repair`.
"""
