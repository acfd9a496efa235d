"""The threads and queues that carry changes from the streams to their mirrors."""
