"""Laws that are built from others: mixed, spliced, layered or scaled."""
