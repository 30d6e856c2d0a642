//! Failover, with groups and without.

use super::*;

fn way_out(bench: &Bench, label: u32) -> Option<u32> {
    bench.model.lock().tables.way_out(label, &|_| true)
}

#[tokio::test]
async fn one_group_mod_fails_over_all_paths_on_a_sequence() {
    let rules: Vec<_> = (16..116).map(|label| standby(label, [10, 20])).collect();
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    for (avoided, port) in [(&[10][..], 20), (&[10, 20], 10), (&[20], 10), (&[], 10)] {
        bench.model.lock().received.clear();
        agent.port.avoid(&avoided.iter().copied().collect());
        agent.drain().await;
        assert!(rules.iter().all(|rule| way_out(&bench, rule.label) == Some(port)));
        assert_eq!(agent.sync(&rules).await.restored, 0);
        assert_eq!(bench.model.lock().count(&CHANGES), 1);
    }
    // A port that goes down needs no agent.
    assert_eq!(bench.model.lock().tables.way_out(16, &|port| port != 10), Some(20));
}

#[tokio::test]
async fn a_switch_that_cannot_watch_groups_fails_over_by_flow_mods() {
    let switches = [
        Traits { has_groups: false, ..Traits::default() },
        Traits { can_watch_groups: false, ..Traits::default() },
    ];
    for traits in switches {
        let (bench, mut agent) =
            synced(traits, &[standby(16, [10, 20]), standby(17, [11, 20])]).await;
        assert!(bench.model.lock().tables.groups.is_empty());
        bench.model.lock().received.clear();
        agent.port.avoid(&[10].into());
        agent.expect(Event::Pending).await;
        agent.apply(&[], &[]).await;
        assert_eq!([16, 17].map(|label| way_out(&bench, label)), [Some(20), Some(11)]);
        assert_eq!(bench.model.lock().count(&CHANGES), 1);
    }
}

#[tokio::test]
async fn a_new_agent_keeps_off_a_leg_that_the_last_one_had_left() {
    let rules = [standby(16, [10, 20])];
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    agent.port.avoid(&[10].into());
    agent.drain().await;
    drop(agent);
    let mut agent = bench.start_agent().await;
    agent.sync(&rules).await;
    assert_eq!(way_out(&bench, 16), Some(20));
    agent.port.avoid(&[10].into());
    agent.port.avoid(&[].into());
    agent.drain().await;
    assert_eq!(way_out(&bench, 16), Some(10));
}

#[tokio::test]
async fn a_failover_during_a_break_is_made_up_for() {
    let rules = [standby(16, [10, 20])];
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    bench.model.lock().hang_up();
    agent.expect(Event::Disconnected).await;
    agent.port.avoid(&[10].into());
    agent.expect(Event::Reconnected).await;
    assert_eq!(agent.sync(&rules).await.restored, 0);
    assert_eq!(way_out(&bench, 16), Some(20));
}
