"""Which picks belong together, and which arrivals come next.

Four associators each return values and know nothing of the others: `common_mode` finds glitches,
`routes` follows cascades from hidden sources, `edges` reads the window's graph, and `coincidence`
joins what is left. `choice` runs them and chooses among their results.
"""
