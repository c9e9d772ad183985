//! A line sent to the control socket.

use dpillar_api::Request;

pub fn run(line: &[u8]) {
    if let Ok(request) = Request::parse(line) {
        let again = serde_json::to_vec(&request).unwrap();
        assert_eq!(serde_json::from_slice::<Request>(&again).unwrap(), request);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let plain = [
        "status",
        "neighbors",
        "faults",
        "routes",
        "drain",
        "undrain",
    ];
    let lines = plain.map(|command| format!(r#"{{"command":"{command}"}}"#).into());
    let probe = br#"{"command":"probe","destination":"1:01","flow":7,"limit":64,"wait_ms":100}"#;
    let retire = br#"{"command":"retire","server":"1:01"}"#;
    let seeds: Vec<Vec<u8>> = lines
        .into_iter()
        .chain([probe.into(), retire.into()])
        .collect();
    assert!(seeds.iter().all(|seed| Request::parse(seed).is_ok()));
    seeds
}
