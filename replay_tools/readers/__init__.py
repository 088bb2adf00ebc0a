"""One module for each file format. `opening.py` lists them, and says how to add one."""
