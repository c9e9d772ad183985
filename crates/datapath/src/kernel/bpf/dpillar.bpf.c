// The kernel path: the eBPF programs that originate, forward and deliver ordinary packets.
//
//                     the host's IP stack
//                            |    ^
//                            v    |
//                             dp0           A macvlan, with the host's own filters and qdiscs.
//                            |    ^
//                            v    |
//                           dp0-tap         The TAP device under it, whose queue the daemon reads.
//                            |    ^
//               dp_originate |    |
//                            v    |
//                          NIC   dp_receive <- dp_xdp <- NIC
//                                 |             |
//                                 +-------------+------> NIC
//
// The programs forward a frame in the form that it came in, folded or with the long header. They
// originate and deliver only folded frames, which stay whole packets of up to 64 KiB in tc.
//
// Whatever a program cannot finish goes on as if the program were not there: from the TAP device to
// its queue, from XDP to tc, and from tc to the daemon's packet socket.
//
// Each file builds only on those after it in this list:
//
//     xdp.h         dp_xdp
//     checksum.h    finishing a UDP checksum in XDP
//     receive.h     dp_receive
//     originate.h   dp_originate
//     verdicts.h    sending, dropping or passing on a buffer in tc
//     unfold.h      the checks on a folded frame from a NIC
//     arrival.h     the same for a frame with the long header, and the step to its next hop
//     fold.h        the fields of a folded frame, and the choice of a link that can carry it
//     encap.h       the fields of a frame with the long header
//     segments.h    the frames that a large packet is on the wire
//     holders.h     which server an IP address belongs to
//     ip.h          parsing IP, and the flow hash
//     route.h       the next hop towards a server
//     flows.h       counting this host's TCP flows, and what the daemon wants done with each
//     members.h     which servers exist
//     counters.h    counters and timing
//     maps.h        the maps, and how to read the FIB in them
//     layout.h      the structures that the daemon writes
//     base.h        types and macros, and the rules of the verifier
#include "originate.h"
#include "receive.h"
#include "xdp.h"

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
