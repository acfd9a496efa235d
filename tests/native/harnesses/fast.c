/* The input is a count of steps, four bytes that choose each one, and then datagrams, each after its length. */
#include <stdlib.h>
#include <string.h>

#include "fast.h"

#define SLOTS 4

/* Only what program.py can compile. A slot holds values of one kind, so strings have the last to themselves. */
static fast_step step_of(const uint8_t *choice, uint8_t kind) {
    int is_string = kind >= FAST_ASCII && kind <= FAST_BYTES;
    fast_step step = {.kind = kind, .rule = choice[1] % (is_string ? 4 : 6), .optional = choice[2] & 1};
    if (kind == FAST_DECIMAL && step.rule == FAST_INCREMENT) step.rule = FAST_COPY;
    if (kind == FAST_SPLIT || kind == FAST_GROUP) step.rule = FAST_PLAIN;
    step.takes_bit = step.rule == FAST_CONSTANT ? step.optional : step.rule && step.rule != FAST_DELTA;
    step.has_map = choice[2] >> 1 & 1;
    step.slot = is_string ? 3 : kind == FAST_DECIMAL ? 2 : choice[2] >> 2 & 1;
    step.low = kind == FAST_UNSIGNED || kind >= FAST_SEQUENCE ? 0 : INT64_MIN;
    step.high = kind >= FAST_SEQUENCE ? UINT32_MAX : INT64_MAX;
    step.initial.present = choice[2] >> 3 & 1;
    if (step.initial.present && !is_string) step.initial.number = choice[2] & 16 ? step.high : choice[2] >> 5;
    return step;
}

static void compile(const uint8_t *choices, fast_step *steps, size_t count, int depth) {
    for (size_t place = 0; place < count; place += 1u + steps[place].inner) {
        const uint8_t *choice = choices + 4 * place;
        size_t left = count - place - 1;
        steps[place] = step_of(choice, choice[0] % (left < 2 || depth > 6 ? FAST_SPLIT : FAST_GROUP + 1));
        if (steps[place].kind == FAST_SPLIT) {
            steps[place].inner = 2;
            steps[place + 1] = step_of(choice + 4, FAST_SIGNED), steps[place + 2] = step_of(choice + 8, FAST_SIGNED);
        } else if (steps[place].kind > FAST_SPLIT) {
            steps[place].inner = (uint16_t)(choice[3] % (left + 1));
            compile(choice + 4, steps + place + 1, steps[place].inner, depth + 1);
        }
    }
}

/* Every buffer is exactly as large as the header asks, so that a step past it is seen. */
static void try_datagram(const fast_template *templates, int preamble, const uint8_t *bytes, int64_t length) {
    uint8_t *data = malloc((size_t)length);
    memcpy(data, bytes, (size_t)length);
    const int64_t starts[2] = {0, 0}, lengths[2] = {length, length};
    fast_head scanned, heads[2];
    fast_decode(templates, 2, preamble, data, starts, lengths, 1, &scanned, NULL);
    if (scanned.layout >= 0) {
        size_t steps = templates[0].count, capacity = scanned.entries ? 2 * (size_t)scanned.entries : 2;
        fast_columns out = {
            .capacity = capacity, .numbers = calloc(steps * capacity, 8), .marks = calloc(steps, capacity),
            .rows = calloc(steps, 8), .filled = calloc(steps, 8), .words = calloc(2 * (size_t)length, sizeof(fast_word)),
        };
        fast_decode(templates, 2, preamble, data, starts, lengths, 2, heads, &out);
        if (memcmp(&scanned, &heads[0], sizeof scanned) || memcmp(&scanned, &heads[1], sizeof scanned)) abort();
        for (fast_word *word = out.words; word < out.words + out.word_count; word++)
            if (word->start < 0 || word->size < 0 || word->start + word->size > length) abort();
        free(out.numbers), free(out.marks), free(out.rows), free(out.filled), free(out.words);
    }
    free(data);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    size_t count = size ? data[0] % 16u : 0, at = 1 + 4 * count;
    if (size < at) return 0;
    fast_step *steps = calloc(count + 1, sizeof *steps);
    steps[0] = (fast_step){.kind = FAST_UNSIGNED, .role = FAST_NUMBER, .high = UINT32_MAX};
    compile(data + 1, steps + 1, count, 0);
    for (uint16_t place = 0; place <= count; place++) steps[place].place = place;
    const fast_template templates[2] = {{1, steps, count + 1, SLOTS}, {120, steps, 0, 0}};
    while (at < size) {
        size_t length = data[at++];
        if (length > size - at) length = size - at;
        try_datagram(templates, data[0] >> 7, data + at, (int64_t)length);
        at += length;
    }
    free(steps);
    return 0;
}
