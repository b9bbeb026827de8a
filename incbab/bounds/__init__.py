"""Sound bounds over whole batches of domains, and the folded network they run on."""
