"""Channels by name: which to use, which share a station, and where they stand."""
