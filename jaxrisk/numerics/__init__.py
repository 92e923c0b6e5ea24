"""Array tools that know nothing of insurance: checks, special functions, roots and variates."""
