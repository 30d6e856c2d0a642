//! Whole-system tests, in `tests/system`, against real processes of the binary in `src/bin`.
