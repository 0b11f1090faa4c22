"""Everything that is learned by a network shares one network, one trainer and one rule for comparing fits."""
