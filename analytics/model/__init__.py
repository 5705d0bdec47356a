"""The System: its states, sensors and network, the one order of their names, and the values kept beside it.

Nothing here analyses a system. Every other room builds on this one.
"""
