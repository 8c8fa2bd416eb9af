"""The parameters of a model: their names, ties and shapes, and calling the model with them."""
