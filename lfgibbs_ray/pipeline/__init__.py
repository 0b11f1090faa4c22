"""What a run is, its stages in order, and resuming. It hands all work to an executor."""
