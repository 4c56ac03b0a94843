"""Read a vendor's risk model from its files.

`headed` finds the table of a file, `layouts` takes each part from a wide or a long one, `units` settles what its
numbers mean, and `reading` puts the three parts together.
"""
