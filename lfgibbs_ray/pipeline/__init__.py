"""The pipeline is the one loop over rounds, and all that lets it stop and resume.

The pipeline owns the store and the order of the stages. It leaves the statistics to a route (`route.py`) and
the computing to an executor (`executor.py`), and imports neither package.
"""
