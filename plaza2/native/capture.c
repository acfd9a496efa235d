#include "capture.h"

#include "prefetch.h"

enum { MAX_RECORD_BYTES = 1 << 24, ENHANCED_PACKET = 6, PLAIN_TAGS = 2 };

static inline uint32_t network_short(const uint8_t *at) { return (uint32_t)at[0] << 8 | at[1]; }

static inline uint32_t word(const uint8_t *at, int big_endian) {
    if (big_endian) return network_short(at) << 16 | network_short(at + 2);
    return (uint32_t)at[3] << 24 | (uint32_t)at[2] << 16 | (uint32_t)at[1] << 8 | at[0];
}

size_t capture_step_pcap(const uint8_t *data, size_t size, size_t *at, int big_endian, size_t header,
                         int64_t *out, size_t room) {
    size_t count = 0, here = *at;
    for (; count < room && here + header <= size; count++) {
        prefetch(data, here, size);
        size_t length = word(data + here + 8, big_endian);
        if (length > MAX_RECORD_BYTES || length > size - here - header) break;
        out[count] = (int64_t)(here + header);
        out[room + count] = (int64_t)length;
        out[2 * room + count] = word(data + here, big_endian);
        out[3 * room + count] = word(data + here + 4, big_endian);
        here += header + length;
    }
    *at = here;
    return count;
}

size_t capture_step_pcapng(const uint8_t *data, size_t size, size_t *at, int big_endian, int64_t *out,
                           size_t room) {
    size_t count = 0, here = *at;
    for (; count < room && here + 32 <= size; count++) {
        prefetch(data, here, size);
        const uint8_t *block = data + here;
        size_t length = word(block + 4, big_endian), captured = word(block + 20, big_endian);
        if (word(block, big_endian) != ENHANCED_PACKET || length > size - here || length & 3) break;
        if (length < 32 || length > MAX_RECORD_BYTES || captured > length - 32) break;
        if (word(block + length - 4, big_endian) != length) break;
        out[count] = (int64_t)(here + 28);
        out[room + count] = (int64_t)captured;
        out[2 * room + count] = word(block + 12, big_endian);
        out[3 * room + count] = word(block + 16, big_endian);
        out[4 * room + count] = word(block + 8, big_endian);
        here += length;
    }
    *at = here;
    return count;
}

/* Where the IP header of a plain UDP datagram begins in this frame, or 0. */
static size_t plain_ip(const uint8_t *frame, size_t size) {
    size_t at = 14;
    for (int tags = 0;; tags++, at += 4) {
        if (at + 28 > size) return 0;
        uint32_t kind = network_short(frame + at - 2);
        if (kind == 0x0800) break;
        if (tags == PLAIN_TAGS || (kind != 0x8100 && kind != 0x88A8)) return 0;
    }
    const uint8_t *ip = frame + at;
    uint32_t total = network_short(ip + 2), port = network_short(ip + 22), udp = network_short(ip + 24);
    if (ip[0] != 0x45 || ip[9] != 17 || network_short(ip + 6) & 0x3FFF) return 0;
    if (udp < 8 || total != udp + 20 || at + total > size) return 0;
    return port == 4789 || port == 8472 ? 0 : at; /* VXLAN */
}

void capture_find_plain(const uint8_t *data, size_t size, const int64_t *starts, const int64_t *sizes,
                        int64_t *out, size_t room) {
    for (size_t row = 0; row < room; row++) {
        uint64_t start = (uint64_t)starts[row], length = (uint64_t)sizes[row];
        size_t at = start <= size && length <= size - start ? plain_ip(data + start, (size_t)length) : 0;
        prefetch(data, (size_t)start, size);
        out[row] = out[2 * room + row] = 0;
        out[room + row] = -1;
        if (!at) continue;
        const uint8_t *ip = data + start + at;
        out[row] = (int64_t)(start + at + 28);
        out[room + row] = network_short(ip + 24) - 8;
        out[2 * room + row] = (int64_t)word(ip + 16, 1) << 16 | network_short(ip + 22);
    }
}
