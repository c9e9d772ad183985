// The kernel path: five eBPF programs that originate, forward and deliver ordinary frames.
//
//                      the host's IP stack
//                  dp_originate |  ^
//                       dp0     v  | dp_deliver
//                           inner end        A veth pair. On the way out the kernel cuts packets
//                               |  ^         into segments and finishes their checksums. On the
//                           outer end        way in it merges TCP segments, by GRO.
//                     dp_segment|  |
//                               v  |
//     NIC -> dp_xdp -> dp_receive -> NIC
//
// Whatever a program cannot finish goes on as if the program were not there: from dp0 to the
// daemon's TUN queue, from XDP to tc, and from tc to the daemon's packet socket.
//
// Each file builds only on those after it in this list:
//
//     xdp.h         dp_xdp
//     receive.h     dp_receive
//     deliver.h     the end of a path, and dp_deliver
//     originate.h   dp_originate and dp_segment
//     verdicts.h    sending, dropping or passing on a buffer in tc
//     arrival.h     the checks on a frame from a NIC, and the step to its next hop
//     encap.h       putting the headers on, reading and rewriting them, and taking them off
//     holders.h     which server an IP address belongs to
//     ip.h          parsing IP, and the flow hash
//     route.h       the next hop towards a server
//     members.h     which servers exist
//     counters.h    counters and timing
//     maps.h        the maps, and how to read the FIB in them
//     layout.h      the structures that the daemon writes
//     base.h        types and macros, and the rules of the verifier
#include "deliver.h"
#include "originate.h"
#include "receive.h"
#include "xdp.h"

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
