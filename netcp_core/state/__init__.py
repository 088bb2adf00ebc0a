"""What kernels read and write: one graph, the changes, and a filter's particles."""
