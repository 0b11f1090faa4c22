"""The density of a series' rows, each given its parents and a memory of the rows before it.

    p(y₁, …, yₙ | θ) = ∏ᵢ p(yᵢ | y₁, …, yᵢ₋₁, θ)

holds for any process, so learning the factors on the right integrates the hidden path out. Begin with
`density.py`.
"""
