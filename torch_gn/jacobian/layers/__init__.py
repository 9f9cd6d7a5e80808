"""A rule for each kind of layer, and the search for their calls in a graph."""
