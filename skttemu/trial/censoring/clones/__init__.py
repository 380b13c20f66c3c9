"""A cloned table as the weighter sees it: its checks and spans, the ways out of it, and its instants."""
