"""How the data scatter about the model: one `Noise` for each kind, which the cost and every
statistic ask. Start with `base`.
"""
