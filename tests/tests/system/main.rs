//! One binary for all the whole-system tests, so that they link once.

mod api;
mod commands;
mod failover;
mod harness;
mod lab;
mod monitoring;
mod packets;
mod real_data;
mod reconfiguration;
mod reservations;
