"""Many instances: their lists, the workers, and run folders."""
