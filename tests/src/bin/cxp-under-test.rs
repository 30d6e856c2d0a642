//! `cxp` itself. Cargo builds a binary for a test only if both are in one package.

fn main() -> std::process::ExitCode {
    cxp::main()
}
