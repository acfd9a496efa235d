"""From datagrams to messages and batches of them, and what those mean: SIMBA, FAST and SPB."""
