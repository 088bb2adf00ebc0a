"""Warnings and events from routes: learned ones, and those that the stations' positions imply.

`atlas` says which routes there are, and `following` tracks the changes along them. `warnings` and
`events` publish what it finds, and `lifts` tells the window.
"""
