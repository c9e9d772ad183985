// The next hop: DPillarMin by table look-up, as in `routing/router.rs` and `routing/detour.rs`.
//
// If a server on the way could be missing, or while anything is broken or drained, the program
// follows the flow's usual path to its end. If that is whole, the flow stays on it. Otherwise it
// takes the detour that the daemon has searched for.
#pragma once

#include "counters.h"
#include "members.h"

// A hop is the port in bit 8 and the neighbour's seat below it: an index into the FIB's
// `neighbors` and `foldings`.
#define NO_HOP (-1)
#define HOP_PORT(hop) ((hop) >> 8 & 1)
#define HOP_SEAT(hop) ((u32)(hop) % MAX_SEATS)
#define HOP_INDEX(hop) ((u32)(hop) % (2 * MAX_SEATS))

// After this many hops a frame is "late", and no longer avoids drained servers: see
// `forwarding/forwarder.rs`.
#define LATE_HOPS 32
// A frame's steering is its lane, which is 0 for the path that its flow hashes to, and a bit that
// asks its destination to restore its order.
#define LANE_BITS 15
#define ORDERED 16
// The diameter of a fabric of 16 columns.
#define MAX_DIAMETER 22
// A case of the moves table lists twelve moves of two bits, which one to four moves divide evenly.
#define MOVE_SLOTS 12

// The paper's moves: anticlockwise, across the right switch, clockwise, across the left switch.
enum move {
    MOVE_A,
    MOVE_B,
    MOVE_C,
    MOVE_D,
};

// A position on a path, with the path's destination, which is called the goal. Digits are packed
// `digit_bits` each, the lowest first.
struct journey {
    u64 digits;
    u64 goal_digits;
    u32 column;
    u32 goal_column;
    u32 row;
    // Bit i says that digit i is not yet the destination's.
    u32 differing;
};

// One hop across a switch. The switch is identified by the index of the server in its first seat.
struct crossing {
    u32 hop;
    u32 from_seat;
    u32 first_server;
};

// Spreads every bit of the input over the high half of the result.
INLINE u32 mix(u32 value) {
    value *= 0x9e3779b1;
    return (value ^ value >> 15) * 0x85ebca6b;
}

// `value` modulo k, for a value below 2k. It has no branch, so the verifier has one path to check.
INLINE u32 wrap(u32 value, u32 k) {
    u32 less = value - k;
    OPAQUE(less);
    return less + (k & (u32)((int)less >> 31));
}

// A journey that stands at this server.
INLINE struct journey begin_journey(const struct fabric *fabric, u32 destination) {
    struct journey journey = {
        .column = fabric->column,
        .row = fabric->row,
        .digits = fabric->digits,
        .goal_column = destination / fabric->rows,
    };
    u32 rest = destination - journey.goal_column * fabric->rows;
#pragma clang loop unroll(full)
    for (u32 position = 0; position < MAX_COLUMNS; position++) {
        if (position >= READ_ONCE(fabric->k))
            break;
        // This divides by m with a multiplication, after Granlund and Montgomery.
        u32 higher = rest * fabric->reciprocal >> (31 + fabric->digit_bits);
        u32 digit = rest - higher * fabric->m;
        u32 difference = digit ^ digit_at(fabric, journey.digits, position);
        OPAQUE(difference);
        journey.goal_digits |= (u64)digit << (position * fabric->digit_bits);
        // A digit has seven bits at most, so this carries into bit 8 unless the two are equal.
        journey.differing |= (difference + 255) >> 8 << position;
        rest = higher;
    }
    return journey;
}

INLINE u32 server_of(const struct fabric *fabric, const struct journey *journey) {
    return journey->column * fabric->rows + journey->row;
}

INLINE bool has_arrived(const struct journey *journey) {
    return journey->column == journey->goal_column && !journey->differing;
}

// One of the shortest moves: the paper's choice for MIN, and one by the flow's hash otherwise.
INLINE u32 shortest_move(const struct fabric *fabric, const struct journey *journey, u32 routing,
                         u32 flow) {
    u32 k = fabric->k;
    // The table sees every case from column 0, so the column and the digits are rotated.
    u32 ahead = wrap(journey->goal_column + k - journey->column, k);
    u32 marks = (journey->differing | journey->differing << k) >> journey->column & ((1U << k) - 1);
    u32 index = ahead << k | marks;
    u32 pair = index / 2;
    const u64 *moves = bpf_map_lookup_elem(&dp_moves, &pair);
    if (!moves)
        return MOVE_A;
    u32 slot = (mix(flow ^ mix(server_of(fabric, journey))) >> 16) * MOVE_SLOTS >> 16;
    if (routing == MIN)
        slot = 0;
    return *moves >> (index % 2 * 32 + slot * 2) & 3;
}

// Advances a journey by one move, which sets one digit to the destination's.
INLINE struct crossing advance(const struct fabric *fabric, struct journey *journey, u32 move) {
    u32 leaves_right = (move ^ move >> 1) & 1; // B and C
    u32 arrives_left = move >> 1;              // C and D
    u32 position = wrap(journey->column + fabric->k - 1 + leaves_right, fabric->k);
    u32 weight = fabric->weights[position % MAX_COLUMNS];
    u32 old_digit = digit_at(fabric, journey->digits, position);
    u32 new_digit = digit_at(fabric, journey->goal_digits, position);
    u32 first_row = journey->row - old_digit * weight;

    journey->column = wrap(position + arrives_left, fabric->k);
    journey->row = first_row + new_digit * weight;
    journey->digits ^= (u64)(old_digit ^ new_digit) << (position * fabric->digit_bits);
    journey->differing &= ~(1U << position);
    // Right NICs have the first m seats of a switch, and left NICs the rest.
    return (struct crossing){
        .hop = leaves_right << 8 | (arrives_left * fabric->m + new_digit),
        .from_seat = (1 - leaves_right) * fabric->m + old_digit,
        .first_server = position * fabric->rows + first_row,
    };
}

// Whether two seats of a damaged switch reach each other. The switch's slot in the hash table has a
// set of seats that all reach each other, and a seat that is an exception has a slot of its own.
GLOBAL int damaged_link_works(u32 fib_index, u32 first_server, u32 from_seat, u32 to_seat) {
    const struct shared *shared = get_shared();
    if (!shared)
        return false;
    const struct fib *fib = &shared->fibs[fib_index & 1];
    const struct slot *own = find_slot(fib, KEY_SEAT | (u64)from_seat << 32 | first_server);
    if (own)
        return has_seat(own, to_seat);
    const struct slot *common = find_slot(fib, KEY_SWITCH | first_server);
    return common && has_seat(common, from_seat) && has_seat(common, to_seat);
}

// The hop that the daemon has cached under a key, or NO_HOP: see `../detours.rs`.
INLINE int cached_hop(const struct shared *shared, u64 key) {
    const u64 in_use = 1ULL << 63, hop_bits = 0x1ffULL << 32;
    u64 wanted = in_use | (key & ~hop_bits);
    const u64 *set = shared->detours[((u32)key ^ (u32)key >> 14) % DETOUR_SETS];
#pragma clang loop unroll(full)
    for (u32 way = 0; way < DETOUR_WAYS; way++) {
        u64 entry = READ_ONCE(set[way]);
        if ((entry & ~hop_bits) == wanted)
            return (int)((entry & hop_bits) >> 32);
    }
    return NO_HOP;
}

// The first hop of the cached detour to a destination, or NO_HOP.
INLINE int known_detour(const struct shared *shared, u32 destination, bool late) {
    return cached_hop(shared, (u64)late << 41 | destination);
}

// The next hop of a lane between two servers, or NO_HOP if the daemon has yet to find it.
GLOBAL int hop_in_lane(u32 source, u32 destination, u32 lane) {
    const u64 golden = 0x9e3779b97f4a7c15ULL, is_lane = 1ULL << 42;
    const struct shared *shared = get_shared();
    u64 pair = ((u64)source << 32 | destination) * golden;
    u64 hash = (pair ^ pair >> 32 ^ lane) * golden;
    return shared ? cached_hop(shared, (hash ^ hash >> 32) | is_lane) : NO_HOP;
}

// Takes the next hop of a flow's usual path. Returns NO_HOP if its link is broken, or if it leads
// to a missing server, or to a drained one that is to be avoided. DPillarSP could loop with a
// detour, so here it gives way to MIN_ECMP.
GLOBAL int take_usual_hop(u32 fib_index, struct journey *journey, u32 flow, u32 late) {
    const struct shared *shared = get_shared();
    if (!shared || !journey)
        return NO_HOP;
    const struct fib *fib = &shared->fibs[fib_index & 1];
    const struct fabric *fabric = &shared->fabric;
    u32 move = shortest_move(fabric, journey, fib->routing, flow);
    struct crossing crossing = advance(fabric, journey, move);
    if (fib->frontier.partial &&
        !is_filled(fabric, &fib->frontier, journey->column, journey->digits))
        return NO_HOP;
    if (fib->retired && find_slot(fib, KEY_RETIRED | server_of(fabric, journey)))
        return NO_HOP;
    if (fib->damaged && find_slot(fib, KEY_SWITCH | crossing.first_server) &&
        !damaged_link_works(fib_index, crossing.first_server, crossing.from_seat,
                            HOP_SEAT(crossing.hop)))
        return NO_HOP;
    if (fib->drained && !late && !has_arrived(journey) &&
        find_slot(fib, KEY_DRAINED | server_of(fabric, journey)))
        return NO_HOP;
    return (int)crossing.hop;
}

// The first hop of the flow's usual path if all of that path still works, and otherwise NO_HOP.
INLINE int whole_usual_path(u32 fib_index, struct journey *journey, u32 flow, bool late) {
    int first_hop = take_usual_hop(fib_index, journey, flow, late), hop = first_hop;
#pragma clang loop unroll(full)
    for (u32 hops = 1; hops < MAX_DIAMETER; hops++)
        if (hop != NO_HOP && !has_arrived(journey))
            hop = take_usual_hop(fib_index, journey, flow, late);
    return hop == NO_HOP ? NO_HOP : first_hop;
}

// The next hop to another server of the fabric, for a frame that has taken `hops` hops.
GLOBAL int next_hop(u32 fib_index, u32 destination, u32 flow, u32 hops) {
    const struct shared *shared = get_shared();
    if (!shared)
        return NO_HOP;
    const struct fib *fib = &shared->fibs[fib_index & 1];
    const struct fabric *fabric = &shared->fabric;
    struct journey journey = begin_journey(fabric, destination);
    bool late = hops >= LATE_HOPS;
    bool may_break = fib->damaged || fib->drained || late;
    if (fib->frontier.partial) {
        // A server that has only just been added is beyond the frontier, but has a detour.
        if (is_beyond_last_layer(fib_index, journey.goal_digits))
            return known_detour(shared, destination, late);
        may_break = may_break || is_in_last_layer(fabric, &fib->frontier, journey.digits) ||
                    is_in_last_layer(fabric, &fib->frontier, journey.goal_digits);
    }
    if (may_break || (fib->retired && may_pass_retired(fib_index, journey.goal_digits))) {
        int hop = whole_usual_path(fib_index, &journey, flow, late);
        return hop != NO_HOP ? hop : known_detour(shared, destination, late);
    }
    u32 move = fib->routing == SP ? MOVE_C
               : fib->routing == SP_ANTICLOCKWISE
                   ? MOVE_A
                   : shortest_move(fabric, &journey, fib->routing, flow);
    return (int)advance(fabric, &journey, move).hop;
}

// The same, or NO_HOP if the daemon must decide: no path is left, or a detour is not yet known. If
// it is `timed`, its duration is recorded, less the time that reading the clock takes.
INLINE int choose_hop(struct snapshot snapshot, u32 destination, u32 flow, u32 hops, bool timed) {
    if (!timed)
        return next_hop(snapshot.index, destination, flow, hops);
    u64 before = bpf_ktime_get_ns();
    // This is when the decision starts, plus the time of one reading.
    u64 start = 2 * bpf_ktime_get_ns() - before;
    int hop = next_hop(snapshot.index, destination, flow, hops);
    u64 end = bpf_ktime_get_ns();
    observe_decision(end > start ? end - start : 0);
    return hop;
}
