"""The kinds of model that can give a probability or a rate of censoring."""
