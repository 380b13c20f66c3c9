"""From the text of a formula to model columns."""
