"""Problem files, the command line and results."""
