"""Formats that hold a digraph: edge tables, workbooks, GraphML, GML and Pajek."""
