"""Reading what people and devices write, and writing our own files safely.

`columns`, `stamps`, `zones` and `values` say what a heading, a time or a value means. Every reader
of tables and every decoder of messages uses them, so that files and live input agree.
"""
