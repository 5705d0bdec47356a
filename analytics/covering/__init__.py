"""Set cover and budgeted maximum coverage over sensor sites: the problem, a lazy greedy, and an exact search.

States and prices go in as arrays, and states come out. Plans, names and networks are made in `repair`.
"""
