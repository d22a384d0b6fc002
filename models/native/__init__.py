"""Compile one lane's JAX function to a loop of vector instructions for the CPU at hand."""
