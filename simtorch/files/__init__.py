"""Users' files as named arrays and tables. ``formats`` picks the reader, and none runs code."""
