"""Configs, runs, run folders, TensorBoard and figures. Only the commands are public."""
