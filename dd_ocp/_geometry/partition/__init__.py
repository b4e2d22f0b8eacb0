"""Graph partitions of the cells, which are the same on any number of ranks."""
