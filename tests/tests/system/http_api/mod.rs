//! The HTTP API. The ignored tests need `curl` and `ip`, which `.ci/run` installs.

mod calls;
mod client;
mod limits;
mod rights;
mod transport;
