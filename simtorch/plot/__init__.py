"""Pictures of runs and sweeps. Only this folder knows Matplotlib."""
