"""SIMBA: the order log in Simple Binary Encoding."""
