"""Functions of a result: tones, confidence, convergence, reconstruction."""
