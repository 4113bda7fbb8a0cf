"""From a file's content to channels (``load``) and to atoms (``atom_table``, ``atom_states``).

For channels, ``variables`` picks an array, ``axes`` arranges it, and ``guess`` does so where
the user has not named the axes.
"""
