"""The simulated market: instruments, matching, and the rows that follow from them."""
