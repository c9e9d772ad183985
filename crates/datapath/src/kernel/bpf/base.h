// The types and macros that every file uses.
//
// The programs must load without CAP_PERFMON too, when the verifier guards against Spectre. It
// wants each index bounded in a way that holds while the processor speculates, and bounded alike on
// every path to its use. So loops are unrolled, the sizes of arrays are powers of two, and indices
// come from masks and not from branches. A packet's bytes can be read directly only at constant
// offsets.
//
// A chain of calls may use 512 bytes of stack, and Linux 6.1 rounds each function's up to 32. The
// chain that `route.h` begins takes 256, which leaves as many for a program's own function.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define INLINE static __always_inline
// The verifier checks a global function once, and not at each call with each caller's state. Its
// result is a number, and its arguments are numbers, the context, or pointers that it must check.
#define GLOBAL __noinline
// Hides a value from the optimiser, which could turn it into a form that the verifier refuses.
#define OPAQUE(variable) asm volatile("" : "+r"(variable))
#define READ_ONCE(place) (*(const volatile typeof(place) *)&(place))

// The two ends of a buffer's linear part, from the context of a tc program or of an XDP program. A
// helper that changes the packet invalidates both, which must then be taken and compared again.
#define START_OF(context) ((void *)(long)(context)->data)
#define END_OF(context) ((void *)(long)(context)->data_end)
