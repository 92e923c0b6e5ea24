"""Several lines, independent or joined by a copula."""
