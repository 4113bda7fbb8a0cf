"""Reading channels from users' files.

``load`` is the entry point. ``arrays`` reads the file, and ``variables`` picks the array with the
channels. ``axes`` arranges that array, with ``guess_axes`` if the user has not named the axes.
``subcarriers`` handles a band, and ``sources`` has other programs' conventions.
"""
