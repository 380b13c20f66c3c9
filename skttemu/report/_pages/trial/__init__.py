"""The parts of a TrialReport."""
