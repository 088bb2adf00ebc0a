"""From picks, cascades, forecasts and faults to alerts. The `ledger` gives each its one life."""
