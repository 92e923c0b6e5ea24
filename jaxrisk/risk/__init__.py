"""Risk measures, and what follows from any of them: shares, errors and bounds."""
