"""This package reproduces the paper's studies through the public interface."""
