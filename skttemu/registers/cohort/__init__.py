"""From linked registers to a cohort's follow-up."""
