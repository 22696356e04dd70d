"""The privacy audit: what can be worked out from a transcript. docs/privacy.md gives the methods.

A view turns the messages that an observer has into evidence about each node. The same methods
then work on that evidence, whichever level of privacy it came from.
"""
