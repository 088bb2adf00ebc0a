"""Particle Gibbs in numba, shared by the batch fit and the rolling window.

A sweep redraws each channel's changes given the others' (`path_update`), then the graph given the
changes (`graph_moves`). The data enter only through a `Lattice`, and the graph only through its
impulse family's kernels (`netcp_core.impulses`). Nothing allocates during a sweep.
"""
