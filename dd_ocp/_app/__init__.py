"""Problem files, the command line, output and the published tables."""
