"""The compiled loops of the modules one level up, each under the name of its user."""
