"""The routes of `lf.Process`. Begin with `route.py`."""
