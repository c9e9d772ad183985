#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| dpillar_fuzz::frames::run(input));
