"""The HTML page and its methods paragraph."""
