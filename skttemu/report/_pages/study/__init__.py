"""What a StudyReport says of each design."""
