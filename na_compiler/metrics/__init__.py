"""The one measure of how close a network is to its source, and the tensors that it is taken at."""
