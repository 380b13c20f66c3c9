"""How steps, Pipelines and wrappers go together."""
