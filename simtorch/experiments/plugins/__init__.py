"""The user's own code, as a config names it: finding it, and seeing when it was edited."""
