//! Failure handling in fabrics too large for a lab: real nodes on virtual time, and timed searches.
//!
//! `cargo bench --bench recovery_model [-- delivery | traffic | routes | searches]`

mod announcing;
mod searches;
mod simulated;

use std::process::ExitCode;

use dpillar_topology::Fabric;

/// Chooses the failures. `dpillar analyze --fail cables` cuts the same cables by default.
const SEED: u64 = 1;
const PARTS: [&str; 4] = ["delivery", "traffic", "routes", "searches"];

fn main() -> ExitCode {
    let (flags, parts): (Vec<_>, Vec<_>) = std::env::args()
        .skip(1)
        .partition(|word| word.starts_with('-'));
    if let Some(unknown) = parts.iter().find(|part| !PARTS.contains(&part.as_str())) {
        eprintln!("no part is called {unknown:?}: use {}", PARTS.join(", "));
        return ExitCode::from(2);
    }
    // `cargo test` runs this too, without the flag, and should not have to wait.
    let (simulated, searched) = if flags.iter().any(|flag| flag == "--bench") {
        ((16, 3), [(16, 5), (128, 3)])
    } else {
        ((6, 3), [(4, 5), (8, 3)])
    };
    let fabric = |(n, k)| Fabric::new(n, k).expect("a legal size");
    let wanted = |name: &str| parts.is_empty() || parts.iter().any(|part| part == name);
    let mut exact = true;
    if wanted("delivery") {
        exact &= simulated::delivery(fabric(simulated));
    }
    if wanted("traffic") {
        simulated::traffic(fabric(simulated));
    }
    if wanted("routes") {
        exact &= announcing::run(fabric(simulated));
    }
    if wanted("searches") {
        exact &= searches::run(searched.map(fabric));
    }
    if !exact {
        eprintln!("some pairs were not routed as a search of the whole fabric says they should be");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Prints a line of a table as soon as it is known. Cells are separated by tabs.
fn row(line: &str) {
    let mut cells = line.split('\t');
    let name = cells.next().unwrap_or_default();
    let figures: String = cells.map(|cell| format!("{cell:>13}")).collect();
    println!("{name:<28}{figures}");
}
