"""From a command line and experiment files to a checked ``Config``."""
