"""An executor runs the pipeline's work, on Ray or in the calling process. Both give the same draws."""
