"""Parameters, dynamics and likelihoods."""
