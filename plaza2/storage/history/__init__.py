"""What outlasts the mirror: archives, past lives, and the gaps in them."""
