"""From a file's content to channels (``load``) and to atoms (``atom_table``, ``atom_states``).

For channels, ``finding`` picks an array with ``variables``, and arranges it with ``axes``, or with
``guess`` where the user has not named the axes. ``sources`` has other programs' conventions.
"""
