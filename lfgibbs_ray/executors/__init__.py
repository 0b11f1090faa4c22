"""Where the stages run: on Ray, or in the calling process."""
