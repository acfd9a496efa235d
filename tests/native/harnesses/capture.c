/* The first byte chooses the format and the byte order, and the rest is a capture's records. */
#include <stdlib.h>

#include "capture.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (!size) return 0;
    int choice = *data++, big_endian = choice & 1;
    size_t at = 0, header = choice & 4 ? 24 : 16, room = --size / (choice & 8 ? 200 : 16);
    int64_t *frames = malloc(5 * room * sizeof *frames);
    size_t count = choice & 2 ? capture_step_pcapng(data, size, &at, big_endian, frames, room)
                              : capture_step_pcap(data, size, &at, big_endian, header, frames, room);
    if (count > room || at > size) abort();
    int64_t *found = malloc(3 * count * sizeof *found);
    capture_find_plain(data, size, frames, frames + room, found, count);
    for (size_t row = 0; row < count; row++) {
        int64_t end = frames[row] + frames[room + row], length = found[count + row];
        if (end > (int64_t)at) abort();
        if (length != -1 && (length < 0 || found[row] < frames[row] || found[row] + length > end)) abort();
    }
    free(frames), free(found);
    return 0;
}
