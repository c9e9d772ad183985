fn main() -> std::process::ExitCode {
    dpillar::main()
}
