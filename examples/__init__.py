"""Each example is one script: a question, a model and its answer."""
