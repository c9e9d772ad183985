//! `faults`: the causes of failure in the whole fabric, as this server's daemon knows them.

use anyhow::Result;
use dpillar_api::Request;
use dpillar_diagnostics::{Diagnosis, FaultKind};

use super::options::Client;
use super::output::{self, bad, caution, good};

/// The most unreachable servers that the text names. The JSON names more.
const MAX_NAMED: usize = 20;

pub fn run(client: &Client) -> Result<()> {
    let diagnosis: Diagnosis = client.ask(&Request::Faults)?;
    if client.json {
        return output::json(&diagnosis);
    }
    if diagnosis.faults.is_empty() {
        output::line(good("no faults"))?;
    }
    for fault in &diagnosis.faults {
        let paint = if fault.kind == FaultKind::Drained {
            caution
        } else {
            bad
        };
        output::line(paint(&fault.cause))?;
    }
    let names = &diagnosis.unreachable;
    let count = diagnosis.unreachable_count;
    if count == 0 {
        return Ok(());
    }
    let names = names[..names.len().min(MAX_NAMED)].join(" ");
    let more = if count > MAX_NAMED { " ..." } else { "" };
    let servers = output::count(count, "server");
    output::line(format!("no path to {servers}: {names}{more}"))
}
