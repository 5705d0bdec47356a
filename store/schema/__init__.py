"""The shape of the stored graph: its kinds of node and relationship, a System as their columns, and the digest.

The format's version, its migration and the count of transactions are here too.
"""
