"""Reading the small files that people write, and writing ours safely."""
