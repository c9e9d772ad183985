//! The figures of arXiv 1509.01746, with the digits it prints, and where they are known to slip.

use self::Subject::{Both, Min, Rival, Sp};
use crate::analysis::latency::Ethernet;
use crate::analysis::rivals::Family::{self, DCell, FiConn};

pub struct Printed {
    pub number: &'static str,
    pub title: &'static str,
    pub kind: Kind,
    /// Whose figures they are, n, k, and the figures.
    pub rows: &'static [(Subject, u32, u32, &'static str)],
}

/// What the columns of a table hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Lengths,
    Cumulative,
    Throughput,
    RoutingLatency,
    Latency(Ethernet),
    Rivals,
}

#[derive(Clone, Copy)]
pub enum Subject {
    /// DPillarMin beside DPillarSP.
    Both,
    Min,
    Sp,
    Rival(Family),
}

/// Cells that are known to differ from exact values.
pub struct Slip {
    pub table: &'static str,
    /// `None` for every row.
    pub row: Option<&'static str>,
    pub columns: &'static [&'static str],
    pub note: &'static str,
}

pub const TABLES: &[Printed] = &[
    Printed {
        number: "2",
        title: "Mean path length",
        kind: Kind::Lengths,
        rows: &[
            (Both, 16, 3, "1536 2.72 3.86 29 66"),
            (Both, 16, 4, "16384 3.74 5.36 30 73"),
            (Both, 16, 5, "163840 4.77 6.86 30 78"),
            (Both, 32, 3, "12288 2.86 3.93 27 67"),
            (Both, 32, 4, "262144 3.87 5.43 28 74"),
            (Both, 48, 3, "41472 2.9 3.96 26 67"),
            (Both, 64, 3, "98304 2.93 3.97 26 67"),
            (Both, 80, 3, "192000 2.94 3.97 25 67"),
            (Both, 128, 3, "786432 2.96 3.98 25 67"),
        ],
    },
    Printed {
        number: "3",
        title: "Pairs within each number of hops, in percent",
        kind: Kind::Cumulative,
        rows: &[
            (Sp, 16, 3, "0.1 0.6 4.8 38.0 70.8 100"),
            (Min, 16, 3, "0.1 2.0 26.2 100"),
            (Sp, 16, 5, "0.0 0.0 0.0 0.4 2.9 22.9 42.9 62.8 82.5 100"),
            (Min, 16, 5, "0.0 0.0 0.3 2.5 20.3 100"),
            (Sp, 32, 4, "0.0 0.0 0.1 1.7 26.7 51.7 76.6 100"),
            (Min, 32, 4, "0.0 0.0 0.7 12.0 100"),
            (Sp, 80, 3, "0.0 0.0 0.0 33.3 67.4 100"),
            (Min, 80, 3, "0.0 0.1 5.7 100"),
            (Sp, 128, 3, "0.0 0.0 0.5 33.9 67.2 100"),
            (Min, 128, 3, "0.0 0.0 3.6 100"),
        ],
    },
    Printed {
        number: "4",
        title: "Aggregate bottleneck throughput, counting N² flows as this table does",
        kind: Kind::Throughput,
        rows: &[
            (Both, 16, 3, "1536 757.16 397.93 90"),
            (Both, 16, 4, "16384 6077.88 3056.72 99"),
            (Both, 16, 5, "163840 52953.26 23883.38 122"),
            (Both, 32, 3, "12288 5651.85 3126.72 81"),
            (Both, 32, 4, "262144 92102.69 48276.98 91"),
            (Both, 48, 3, "41472 18634.09 10472.73 78"),
            (Both, 64, 3, "98304 43653.56 24761.71 76"),
            (Both, 80, 3, "192000 84659.97 48362.72 75"),
            (Both, 128, 3, "786432 343097.99 197595.98 74"),
        ],
    },
    Printed {
        number: "5",
        title: "Routing latency in µs; ours is timed on this machine",
        kind: Kind::RoutingLatency,
        rows: &[
            (Both, 16, 4, "16384 5.964 1.349 442"),
            (Both, 32, 3, "12288 3.325 0.960 346"),
            (Both, 48, 3, "41472 3.328 0.859 387"),
        ],
    },
    Printed {
        number: "6",
        title: "Latency in µs at 1 Gbit/s, standard frames",
        kind: Kind::Latency(Ethernet::new(1, false)),
        rows: &[
            (Both, 16, 4, "76.0 71.3 6 284.1 382.2 26"),
            (Both, 32, 3, "73.3 71.0 3 209.5 279.1 25"),
            (Both, 48, 3, "73.3 70.9 3 212.9 280.4 24"),
        ],
    },
    Printed {
        number: "7",
        title: "DPillar, FiConn and DCell, counting N(N-1) flows",
        kind: Kind::Rivals,
        rows: &[
            (Min, 12, 5, "38880 4.68 12805.63"),
            (Min, 16, 5, "163840 4.77 52952.94"),
            (Min, 18, 4, "26244 3.77 9616.46"),
            (Min, 26, 4, "114244 3.84 40637.47"),
            (Min, 48, 3, "41472 2.90 18633.64"),
            (Min, 64, 3, "98304 2.93 43653.12"),
            (Rival(FiConn), 10, 3, "116160 12.97 13026.18"),
            (Rival(FiConn), 24, 2, "24648 6.56 5005.47"),
            (Rival(FiConn), 36, 2, "117648 6.71 23694.75"),
            (Rival(FiConn), 40, 2, "177240 6.74 35650.59"),
            (Rival(DCell), 3, 3, "24492 10.18 5475.43"),
            (Rival(DCell), 4, 3, "176820 11.29 33582.97"),
            (Rival(DCell), 12, 2, "24492 6.34 6968.73"),
            (Rival(DCell), 18, 2, "117306 6.56 31937.10"),
        ],
    },
    Printed {
        number: "A.1",
        title: "Latency in µs at 10 Gbit/s, standard frames",
        kind: Kind::Latency(Ethernet::new(10, false)),
        rows: &[
            (Both, 16, 4, "41.76 37.15 12 156.2 199.0 22"),
            (Both, 32, 3, "39.12 36.76 6 111.8 144.6 23"),
            (Both, 48, 3, "39.13 36.66 7 113.6 145.0 22"),
        ],
    },
    Printed {
        number: "A.2",
        title: "Latency in µs at 1 Gbit/s, jumbo frames",
        kind: Kind::Latency(Ethernet::new(1, true)),
        rows: &[
            (Both, 16, 4, "270.30 265.69 2 1011.0 1423.3 29"),
            (Both, 32, 3, "267.66 265.30 1 764.6 1043.5 27"),
            (Both, 48, 3, "267.67 265.20 1 777.3 1049.3 26"),
        ],
    },
    Printed {
        number: "A.3",
        title: "Latency in µs at 10 Gbit/s, jumbo frames",
        kind: Kind::Latency(Ethernet::new(10, true)),
        rows: &[
            (Both, 16, 4, "61.20 56.58 8 228.9 303.1 24"),
            (Both, 32, 3, "58.56 56.19 4 167.3 221.0 24"),
            (Both, 48, 3, "58.56 56.09 4 170.1 221.9 23"),
        ],
    },
];

pub const SLIPS: &[Slip] = &[
    Slip {
        table: "3",
        row: Some("DPillar(80,3) sp"),
        columns: &["2", "3", "4"],
        note: "The row is misprinted: it should read 0.9, 34.2 and 67.5.",
    },
    Slip {
        table: "4",
        row: None,
        columns: &["sp_abt"],
        note: "The paper divides N by the mean length as rounded, which is off by up to 0.2%.",
    },
    Slip {
        table: "4",
        row: Some("DPillar(16,5)"),
        columns: &["min_abt"],
        note: TIES,
    },
    Slip {
        table: "5",
        row: None,
        columns: &["increase_percent"],
        note: "The paper prints the ratio of its two times; the increase is 100 points less.",
    },
    Slip {
        table: "7",
        row: Some("DPillar(12,5) min"),
        columns: &["abt"],
        note: TIES,
    },
    Slip {
        table: "7",
        row: Some("DPillar(16,5) min"),
        columns: &["abt"],
        note: TIES,
    },
    Slip {
        table: "7",
        row: Some("DCell(4,3)"),
        columns: &["abt"],
        note: "The printed figure is 0.19 above the exact one.",
    },
];

const TIES: &str =
    "At k = 5 the tie-break as the paper words it gives up to 0.11% more than it prints.";
