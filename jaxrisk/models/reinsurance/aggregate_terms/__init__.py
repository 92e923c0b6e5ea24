"""The exact law under a treaty with aggregate terms, from two sums over the same claims."""
