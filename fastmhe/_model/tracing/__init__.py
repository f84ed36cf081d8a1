"""From a NumPy function to an expression graph, by calling it with symbols."""
