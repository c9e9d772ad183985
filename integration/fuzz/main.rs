//! Runs each fuzz target on its seeds, on any inputs in `kept/` that once broke it, and on seeded
//! random changes to both.

mod targets;

use std::fs;
use std::path::Path;

use fastrand::Rng;

macro_rules! targets {
    ($($name:ident: $rounds:literal),*) => {
        $(#[test]
        fn $name() {
            exercise(stringify!($name), targets::$name::seeds(), targets::$name::run, $rounds);
        })*

        /// Also writes them below `DPILLAR_CORPUS`, if that is set, for the fuzzer to start from.
        #[test]
        fn seeds_break_no_rule() {
            $(for (number, seed) in targets::$name::seeds().iter().enumerate() {
                targets::$name::run(seed);
                if let Some(corpus) = std::env::var_os("DPILLAR_CORPUS") {
                    let directory = Path::new(&corpus).join(stringify!($name));
                    fs::create_dir_all(&directory).unwrap();
                    fs::write(directory.join(format!("seed-{number}")), seed).unwrap();
                }
            })*
        }
    };
}

targets!(config: 10_000, control: 3_000, frames: 100_000, keys: 20_000, names: 20_000, offload: 20_000, requests: 50_000);

fn exercise(name: &str, mut inputs: Vec<Vec<u8>>, run: fn(&[u8]), rounds: u32) {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/fuzz/kept");
    let files = fs::read_dir(kept.join(name)).into_iter().flatten();
    let mut paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    paths.sort();
    inputs.extend(paths.iter().map(|path| fs::read(path).unwrap()));
    let mut rng = Rng::with_seed(1);
    let changed = (0..rounds).map(|_| mutate(&mut rng, &inputs));
    for input in inputs.iter().cloned().chain(changed) {
        let outcome = std::panic::catch_unwind(|| run(&input));
        assert!(outcome.is_ok(), "the input was {}", hex::encode(input));
    }
}

fn mutate(rng: &mut Rng, inputs: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = rng.choice(inputs).unwrap().clone();
    for _ in 0..rng.usize(1..4 + bytes.len() / 200) {
        let at = rng.usize(..=bytes.len());
        let end = (at + rng.usize(1..9)).min(bytes.len());
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(at..end)),
            2 => rng.fill(&mut bytes[at..end]),
            3 => bytes[at..end].fill([0, 0xff][rng.usize(..2)]),
            4 => {
                let other = rng.choice(inputs).unwrap();
                let part = other.iter().skip(rng.usize(..=other.len()));
                bytes.splice(at..at, part.take(rng.usize(..40)).copied());
            }
            _ if at < end => bytes[at] ^= 1 << rng.u8(..8),
            _ => bytes.extend((0..rng.usize(..100)).map(|_| rng.u8(..))),
        }
    }
    bytes
}
