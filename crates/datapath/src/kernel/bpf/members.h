// Whether a server exists in a fabric that is only partly filled: see `topology/fill.rs`.
//
// The servers that exist are a box, less the end of its last layer. A usual path between two
// servers of that box stays in it, so only a destination needs all its digits checked.
#pragma once

#include "maps.h"

// One digit of a row, whose digits are packed `digit_bits` each, the lowest first.
INLINE u32 digit_at(const struct fabric *fabric, u64 digits, u32 position) {
    return digits >> (position * fabric->digit_bits) & ((1U << fabric->digit_bits) - 1);
}

// Whether a row comes after the last layer that has servers. Layers come in the order of their
// digit's value, and then of its position.
GLOBAL int is_beyond_last_layer(u32 fib_index, u64 digits) {
    const struct shared *shared = get_shared();
    if (!shared)
        return true;
    const struct frontier *frontier = &shared->fibs[fib_index & 1].frontier;
    u32 last_layer = frontier->value * MAX_COLUMNS + frontier->position, margins = 0;
#pragma clang loop unroll(full)
    for (u32 position = 0; position < MAX_COLUMNS; position++) {
        if (position >= READ_ONCE(shared->fabric.k))
            break;
        u32 layer = digit_at(&shared->fabric, digits, position) * MAX_COLUMNS + position;
        margins |= last_layer - layer;
    }
    // The highest bit is set if any margin was negative.
    return (int)(margins >> 31);
}

// Whether the usual path to a destination could meet a retired server. Like a Bloom filter, this
// may say yes in error, but never no.
GLOBAL int may_pass_retired(u32 fib_index, u64 goal_digits) {
    const struct shared *shared = get_shared();
    if (!shared)
        return true;
    const struct fib *fib = &shared->fibs[fib_index & 1];
    u64 all_match = 1;
#pragma clang loop unroll(full)
    for (u32 position = 0; position < MAX_COLUMNS; position++) {
        if (position >= READ_ONCE(shared->fabric.k))
            break;
        u32 digit = digit_at(&shared->fabric, goal_digits, position);
        all_match &= fib->digits_past_retired[position] >> digit % 64;
    }
    return (int)all_match;
}

// Whether a row is in the last layer, given that it is not beyond it.
INLINE bool is_in_last_layer(const struct fabric *fabric, const struct frontier *frontier,
                             u64 digits) {
    return digit_at(fabric, digits, frontier->position) == frontier->value;
}

// Whether the fill order has reached a server, given that its row is not beyond the last layer.
INLINE bool is_filled(const struct fabric *fabric, const struct frontier *frontier, u32 column,
                      u64 digits) {
    if (!is_in_last_layer(fabric, frontier, digits) || frontier->full_columns >> column & 1)
        return true;
    // With its fastest digit rotated to the lowest place, a row sorts in the fill order.
    u32 low_bits = frontier->fastest_digit * fabric->digit_bits;
    u32 high_bits = fabric->k * fabric->digit_bits - low_bits;
    u64 rotated = digits >> low_bits | (digits & ((1ULL << low_bits) - 1)) << high_bits;
    return column == frontier->last_column && rotated <= frontier->last_row;
}
