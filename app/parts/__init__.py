"""The sections of a problem file that bring a model of their own."""
