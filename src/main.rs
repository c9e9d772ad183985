//! The `dpillar` binary. The commands, the daemon among them, are in `cli`.

fn main() -> std::process::ExitCode {
    dpillar::main()
}
