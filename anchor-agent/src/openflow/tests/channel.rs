//! Which switch the agent drives, and over what.

use std::net::SocketAddr;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::openflow::tls::{Tls, TlsFiles};
use crate::openflow::wire::part;

/// Checks that the agent tries twice, and neither gets the switch nor changes it.
async fn expect_refusal(bench: &Bench, config: Config) {
    let changes = |state: &model::State| state.count(&CHANGES) + state.count(&[kind::SET_CONFIG]);
    let before = changes(&bench.model.lock());
    let connections = bench.model.lock().connections;
    tokio::select! {
        _ = connect(config) => panic!("the agent took the switch"),
        () = bench.model.until(|state| state.connections >= connections + 2) => {}
    }
    assert_eq!(changes(&bench.model.lock()), before);
}

#[tokio::test]
async fn a_switch_with_another_datapath_id_is_left_alone() {
    let bench = Bench::new(Traits::default(), 1);
    expect_refusal(&bench, Config { datapath_id: Some(0xb2), ..bench.config() }).await;
    let datapath_id = crate::openflow::parse_datapath_id("00000000000000a1").ok();
    Agent::start(Config { datapath_id, ..bench.config() }).await;
}

#[tokio::test]
async fn the_switch_of_another_exchange_is_left_alone() {
    let (bench, agent) = synced(Traits::default(), &[transit(16, "10", "11")]).await;
    drop(agent);
    expect_refusal(&bench, Config { ixp: "there".parse().unwrap(), ..bench.config() }).await;
}

#[tokio::test]
async fn a_new_datapath_id_is_taken_only_with_our_mark() {
    let (bench, mut agent) = synced(Traits::default(), &[]).await;
    bench.model.lock().traits.datapath_id += 1;
    bench.model.lock().hang_up();
    agent.expect(Event::Reconnected).await;

    bench.model.lock().traits.datapath_id += 1;
    bench.model.lock().restart();
    agent.expect(Event::Disconnected).await;
    bench.model.until(|state| state.connections >= 4).await;
    assert!(agent.switch.sync(Vec::new()).await.is_err());
    assert_eq!(bench.model.lock().count(&[kind::SET_CONFIG]), 2);
}

#[tokio::test]
async fn a_switch_that_lacks_version_1_3_is_told_so() {
    let bench = Bench::new(Traits { versions: 0b10_0010, ..Traits::default() }, 1);
    expect_refusal(&bench, bench.config()).await;
    assert!(bench.model.lock().count(&[kind::ERROR]) > 0);
}

#[tokio::test]
async fn features_are_read_again_on_each_connection() {
    let rules = [ingress(16, 1000)];
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    let lacks: [fn(&mut Traits); 3] =
        [|it| it.max_meters = 0, |it| it.band_types = 0b100, |it| it.meter_flags = 0b1110];
    for lack in lacks {
        bench.model.lock().traits = Traits::default();
        lack(&mut bench.model.lock().traits);
        bench.model.lock().restart();
        agent.expect(Event::Reconnected).await;
        assert!(!agent.switch.abilities().polices);
        assert_eq!(agent.sync(&rules).await.rejected[&16], "it has no meters that can police");
    }
    // With neither bursts nor statistics, it can still police.
    bench.model.lock().traits = Traits { meter_flags: 1, ..Traits::default() };
    bench.model.lock().restart();
    agent.expect(Event::Reconnected).await;
    assert!(agent.switch.abilities().polices);
    assert!(agent.sync(&rules).await.rejected.is_empty());
}

#[tokio::test]
async fn a_failed_request_for_features_is_no_lack_of_them() {
    let bench =
        Bench::new(Traits { failing_part: Some(part::METER_FEATURES), ..Traits::default() }, 1);
    let recover = async {
        bench.model.until(|state| state.connections >= 2).await;
        bench.model.lock().traits.failing_part = None;
    };
    let (agent, ()) = tokio::join!(bench.start_agent(), recover);
    assert!(agent.switch.abilities().polices);
}

/// Makes an authority in a folder, and a key that it has signed.
fn make_tls(folder: &Path) -> TlsFiles {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new(["a-name".into()]).unwrap().signed_by(&key, &authority);
    let write = |name: &str, pem: String| {
        std::fs::write(folder.join(name), pem).unwrap();
        folder.join(name)
    };
    TlsFiles {
        key: write("key", key.serialize_pem()),
        certificate: write("certificate", certificate.unwrap().pem()),
        authority: write("authority", authority.pem()),
    }
}

/// The agent's TLS files, and the TLS of a switch that trusts the agent and is a stranger to it.
fn ours_and_a_strangers(folders: &[TempDir; 2]) -> (TlsFiles, Tls) {
    let ours = make_tls(folders[0].path());
    let strangers = TlsFiles { authority: ours.authority.clone(), ..make_tls(folders[1].path()) };
    (ours, Tls::load(&strangers).unwrap())
}

/// Has the model connect once the agent listens, and talk until either hangs up.
async fn dial(model: &Model, address: SocketAddr, tls: Option<&Tls>) {
    let target = Target::Connect { address, has_tls: tls.is_some() };
    loop {
        match transport::open(&target, tls).await {
            Ok(stream) => return model.clone().serve(stream).await,
            Err(_) => tokio::time::sleep(Duration::from_millis(5)).await,
        }
    }
}

async fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap()
}

#[tokio::test]
async fn a_switch_can_connect_to_the_agent_and_no_other_displaces_it() {
    let address = free_address().await;
    let model = Model::new(Traits::default(), 1);
    let dialling = model.clone();
    let _switch = Task(tokio::spawn(async move {
        loop {
            dial(&dialling, address, None).await;
        }
    }));
    let mut agent = Agent::start(config(format!("ptcp:{address}").parse().unwrap())).await;
    let _silent = TcpStream::connect(address).await.unwrap();
    let other = Model::new(Traits { datapath_id: 0xb2, ..Traits::default() }, 1);
    in_time(dial(&other, address, None)).await;
    agent.sync(&[transit(16, "10", "11")]).await;
    assert!(model.lock().tables.flow(16).is_some());
    assert_eq!(other.lock().count(&CHANGES), 0);

    model.lock().hang_up();
    agent.expect(Event::Reconnected).await;
}

#[tokio::test]
async fn a_listening_agent_takes_only_a_switch_of_its_authority() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let (ours, strangers) = ours_and_a_strangers(&folders);
    let tls = Tls::load(&ours).unwrap();
    let address = free_address().await;
    let config = Config { tls: Some(ours), ..config(format!("pssl:{address}").parse().unwrap()) };
    let model = Model::new(Traits::default(), 1);
    let switches = async {
        dial(&model, address, Some(&strangers)).await;
        assert!(model.lock().received.is_empty());
        dial(&model, address, Some(&tls)).await;
    };
    tokio::select! {
        () = switches => panic!("the right switch was refused"),
        () = async { _ = Agent::start(config).await.sync(&[]).await } => {}
    }
    assert_eq!(model.lock().connections, 2);
}

#[tokio::test]
async fn a_connecting_agent_takes_only_a_switch_of_its_authority() {
    let folders = [(); 2].map(|()| TempDir::new().unwrap());
    let (ours, strangers) = ours_and_a_strangers(&folders);
    let tls = Tls::load(&ours).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let target = format!("ssl:{}", listener.local_addr().unwrap()).parse().unwrap();
    let accept = async |tls| transport::accept(listener.accept().await?.0, Some(tls)).await;
    let model = Model::new(Traits::default(), 1);
    let switches = async {
        assert!(accept(&strangers).await.is_err());
        model.clone().serve(accept(&tls).await.unwrap()).await;
    };
    tokio::select! {
        () = switches => panic!("the right switch was refused"),
        _ = Agent::start(Config { tls: Some(ours), ..config(target) }) => {}
    }
}

#[tokio::test]
async fn tls_with_no_key_is_bad_input() {
    let failure = connect(config("pssl:127.0.0.1:0".parse().unwrap())).await.err();
    assert!(failure.unwrap().is_bad_input());
}
