"""From MNE's objects to whitened arrays: responses, band power and seizures."""
