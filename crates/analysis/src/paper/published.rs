//! The result tables of the paper (arXiv 1509.01746), digit for digit, and its known slips: the
//! figures that differ from the exact values by more than rounding.

use self::RowSubject::{Both, Min, Rival, Sp};
use crate::latency::EthernetCase;
use crate::rivals::RivalFamily::{self, DCell, FiConn};

/// A table as the paper prints it.
pub struct PrintedTable {
    pub number: &'static str,
    pub title: &'static str,
    pub kind: TableKind,
    pub rows: &'static [PrintedRow],
}

/// The figures of one network.
pub struct PrintedRow {
    pub subject: RowSubject,
    pub n: u32,
    pub k: u32,
    /// The figures, separated by spaces. As text they keep the number of decimals printed.
    pub figures: &'static str,
}

/// What the columns of a table hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TableKind {
    /// Mean path lengths.
    Lengths,
    /// The share of pairs within each number of hops.
    Cumulative,
    /// Aggregate bottleneck throughput.
    Throughput,
    /// The time of one routing decision.
    RoutingLatency,
    /// The modelled latency of a hop and of a path.
    Latency(EthernetCase),
    /// Size, mean path length and throughput, beside those of DCell and FiConn.
    Rivals,
}

/// The network and routing that a row describes.
#[derive(Clone, Copy)]
pub enum RowSubject {
    /// DPillarMin beside DPillarSP.
    Both,
    /// DPillarMin alone.
    Min,
    /// DPillarSP alone.
    Sp,
    Rival(RivalFamily),
}

/// Cells of one table that are known to differ from the exact values, and why.
pub struct Slip {
    /// The table's number.
    pub table: &'static str,
    /// The row's name, or `None` for every row.
    pub row: Option<&'static str>,
    pub columns: &'static [&'static str],
    pub note: &'static str,
}

const fn row(subject: RowSubject, n: u32, k: u32, figures: &'static str) -> PrintedRow {
    PrintedRow {
        subject,
        n,
        k,
        figures,
    }
}

/// The rows of table 5: the servers, the microseconds of DPillarMin and of DPillarSP, and their ratio.
pub const TIMINGS: &[PrintedRow] = &[
    row(Both, 16, 4, "16384 5.964 1.349 442"),
    row(Both, 32, 3, "12288 3.325 0.960 346"),
    row(Both, 48, 3, "41472 3.328 0.859 387"),
];

pub const TABLES: &[PrintedTable] = &[
    PrintedTable {
        number: "2",
        title: "Mean path length",
        kind: TableKind::Lengths,
        rows: &[
            row(Both, 16, 3, "1536 2.72 3.86 29 66"),
            row(Both, 16, 4, "16384 3.74 5.36 30 73"),
            row(Both, 16, 5, "163840 4.77 6.86 30 78"),
            row(Both, 32, 3, "12288 2.86 3.93 27 67"),
            row(Both, 32, 4, "262144 3.87 5.43 28 74"),
            row(Both, 48, 3, "41472 2.9 3.96 26 67"),
            row(Both, 64, 3, "98304 2.93 3.97 26 67"),
            row(Both, 80, 3, "192000 2.94 3.97 25 67"),
            row(Both, 128, 3, "786432 2.96 3.98 25 67"),
        ],
    },
    PrintedTable {
        number: "3",
        title: "Pairs within each number of hops, in percent",
        kind: TableKind::Cumulative,
        rows: &[
            row(Sp, 16, 3, "0.1 0.6 4.8 38.0 70.8 100"),
            row(Min, 16, 3, "0.1 2.0 26.2 100"),
            row(Sp, 16, 5, "0.0 0.0 0.0 0.4 2.9 22.9 42.9 62.8 82.5 100"),
            row(Min, 16, 5, "0.0 0.0 0.3 2.5 20.3 100"),
            row(Sp, 32, 4, "0.0 0.0 0.1 1.7 26.7 51.7 76.6 100"),
            row(Min, 32, 4, "0.0 0.0 0.7 12.0 100"),
            row(Sp, 80, 3, "0.0 0.0 0.0 33.3 67.4 100"),
            row(Min, 80, 3, "0.0 0.1 5.7 100"),
            row(Sp, 128, 3, "0.0 0.0 0.5 33.9 67.2 100"),
            row(Min, 128, 3, "0.0 0.0 3.6 100"),
        ],
    },
    PrintedTable {
        number: "4",
        title: "Aggregate bottleneck throughput, counting N² flows as this table does",
        kind: TableKind::Throughput,
        rows: &[
            row(Both, 16, 3, "1536 757.16 397.93 90"),
            row(Both, 16, 4, "16384 6077.88 3056.72 99"),
            row(Both, 16, 5, "163840 52953.26 23883.38 122"),
            row(Both, 32, 3, "12288 5651.85 3126.72 81"),
            row(Both, 32, 4, "262144 92102.69 48276.98 91"),
            row(Both, 48, 3, "41472 18634.09 10472.73 78"),
            row(Both, 64, 3, "98304 43653.56 24761.71 76"),
            row(Both, 80, 3, "192000 84659.97 48362.72 75"),
            row(Both, 128, 3, "786432 343097.99 197595.98 74"),
        ],
    },
    PrintedTable {
        number: "5",
        title: "Routing latency in µs; ours is timed on this machine",
        kind: TableKind::RoutingLatency,
        rows: TIMINGS,
    },
    PrintedTable {
        number: "6",
        title: "Latency in µs at 1 Gbit/s, standard frames",
        kind: TableKind::Latency(EthernetCase::new(1, false)),
        rows: &[
            row(Both, 16, 4, "76.0 71.3 6 284.1 382.2 26"),
            row(Both, 32, 3, "73.3 71.0 3 209.5 279.1 25"),
            row(Both, 48, 3, "73.3 70.9 3 212.9 280.4 24"),
        ],
    },
    PrintedTable {
        number: "7",
        title: "DPillar, FiConn and DCell, counting N(N-1) flows",
        kind: TableKind::Rivals,
        rows: &[
            row(Min, 12, 5, "38880 4.68 12805.63"),
            row(Min, 16, 5, "163840 4.77 52952.94"),
            row(Min, 18, 4, "26244 3.77 9616.46"),
            row(Min, 26, 4, "114244 3.84 40637.47"),
            row(Min, 48, 3, "41472 2.90 18633.64"),
            row(Min, 64, 3, "98304 2.93 43653.12"),
            row(Rival(FiConn), 10, 3, "116160 12.97 13026.18"),
            row(Rival(FiConn), 24, 2, "24648 6.56 5005.47"),
            row(Rival(FiConn), 36, 2, "117648 6.71 23694.75"),
            row(Rival(FiConn), 40, 2, "177240 6.74 35650.59"),
            row(Rival(DCell), 3, 3, "24492 10.18 5475.43"),
            row(Rival(DCell), 4, 3, "176820 11.29 33582.97"),
            row(Rival(DCell), 12, 2, "24492 6.34 6968.73"),
            row(Rival(DCell), 18, 2, "117306 6.56 31937.10"),
        ],
    },
    PrintedTable {
        number: "A.1",
        title: "Latency in µs at 10 Gbit/s, standard frames",
        kind: TableKind::Latency(EthernetCase::new(10, false)),
        rows: &[
            row(Both, 16, 4, "41.76 37.15 12 156.2 199.0 22"),
            row(Both, 32, 3, "39.12 36.76 6 111.8 144.6 23"),
            row(Both, 48, 3, "39.13 36.66 7 113.6 145.0 22"),
        ],
    },
    PrintedTable {
        number: "A.2",
        title: "Latency in µs at 1 Gbit/s, jumbo frames",
        kind: TableKind::Latency(EthernetCase::new(1, true)),
        rows: &[
            row(Both, 16, 4, "270.30 265.69 2 1011.0 1423.3 29"),
            row(Both, 32, 3, "267.66 265.30 1 764.6 1043.5 27"),
            row(Both, 48, 3, "267.67 265.20 1 777.3 1049.3 26"),
        ],
    },
    PrintedTable {
        number: "A.3",
        title: "Latency in µs at 10 Gbit/s, jumbo frames",
        kind: TableKind::Latency(EthernetCase::new(10, true)),
        rows: &[
            row(Both, 16, 4, "61.20 56.58 8 228.9 303.1 24"),
            row(Both, 32, 3, "58.56 56.19 4 167.3 221.0 24"),
            row(Both, 48, 3, "58.56 56.09 4 170.1 221.9 23"),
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
        note: TIE_BREAK_NOTE,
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
        note: TIE_BREAK_NOTE,
    },
    Slip {
        table: "7",
        row: Some("DPillar(16,5) min"),
        columns: &["abt"],
        note: TIE_BREAK_NOTE,
    },
    Slip {
        table: "7",
        row: Some("DCell(4,3)"),
        columns: &["abt"],
        note: "The printed figure is 0.19 above the exact one.",
    },
];

const TIE_BREAK_NOTE: &str =
    "At k = 5 the tie-break as the paper words it gives up to 0.11% more than it prints.";
