"""The optimiser, the samplers and their diagnostics."""
