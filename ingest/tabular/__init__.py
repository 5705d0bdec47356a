"""Delimited text and workbooks as rows, cells and named columns, with a fast path for large edge tables.

What a table means for a system is decided outside this room.
"""
