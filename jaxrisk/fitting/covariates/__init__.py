"""Rating factors, which multiply a mean by exp(x . beta)."""
