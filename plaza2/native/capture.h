/* The walk over a capture's records and frames. Its twin, which says more, is feeds/captures/walk.py.
   `out` has a row of `room` numbers for each result. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* Each frame's start, size, seconds and fraction. Returns how many, and moves `at` past them. */
size_t capture_step_pcap(const uint8_t *data, size_t size, size_t *at, int big_endian, size_t header,
                         int64_t *out, size_t room);

/* Each frame's start, size, high and low word of time, and interface. Returns and moves likewise. */
size_t capture_step_pcapng(const uint8_t *data, size_t size, size_t *at, int big_endian, int64_t *out,
                           size_t room);

/* For `room` frames: the payload's start, its length or -1, and the destination. */
void capture_find_plain(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *sizes,
                        int64_t *out, size_t room);
