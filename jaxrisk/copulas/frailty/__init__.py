"""A copula as a finite mixture of independent coordinates, which exact totals need."""
