"""Statistical CSI: one fixed policy for all fading, and its baselines."""
