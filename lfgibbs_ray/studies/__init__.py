"""The paper's studies and the benchmarks, written against the public interface."""
