"""Laws on an even grid: rounding onto it, transforms, recursions, and the choice of the grid."""
