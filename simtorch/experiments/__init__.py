"""The commands: their config, their runs and their output. Only the commands are public."""
