"""The noise of a response, for every method: a spatial covariance times a spectrum."""
