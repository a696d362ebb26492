"""One short file per method: each decides what to sample next, and combines what came back."""
