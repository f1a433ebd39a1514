"""The methods' public functions, their options, and the running of one on a response."""
