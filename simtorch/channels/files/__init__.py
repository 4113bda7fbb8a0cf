"""Users' files: ``formats`` reads them, ``variables`` picks an array, ``axes`` arranges it."""
