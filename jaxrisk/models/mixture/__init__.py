"""A model that is one of several others, chosen anew for each path."""
