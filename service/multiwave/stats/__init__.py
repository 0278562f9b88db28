"""Arrays in, arrays out. A matrix has one row per term and one column per subject."""
