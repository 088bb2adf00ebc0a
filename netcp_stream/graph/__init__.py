"""What a fit hands to the engine."""
