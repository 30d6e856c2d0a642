fn main() -> std::process::ExitCode {
    cxp::main()
}
