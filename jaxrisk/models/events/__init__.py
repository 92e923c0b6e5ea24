"""Single claims: those that hit several lines, tables of events, and the largest of a period."""
