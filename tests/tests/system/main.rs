//! One binary for all the whole-system tests, so that they link once.

mod api;
mod billing;
mod calendar;
mod cluster;
mod commands;
mod compatibility;
mod delivery;
mod ethernet;
mod failover;
mod faults;
mod harness;
mod identities;
mod imports;
mod lab;
mod manual;
mod monitoring;
mod multicast;
mod observability;
mod operations;
mod packets;
mod prices;
mod real_data;
mod reconfiguration;
mod reservations;
mod rig;
mod tunnels;
