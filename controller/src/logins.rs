//! Links that log a browser in, and the sessions that they start. Both live on one node, in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cxp_topology::Timestamp;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::credential::Credential;

const LINK_LIFE: Duration = Duration::from_secs(5 * 60);
const SESSION_LIFE: Duration = Duration::from_secs(8 * 3600);
/// Of each kind. The oldest gives way.
const MAX_PER_IDENTITY: usize = 32;

/// Secrets, each with its holder and its end.
#[derive(Default)]
struct Keys(HashMap<Uuid, (Arc<Credential>, Timestamp)>);

impl Keys {
    fn issue(&mut self, credential: Arc<Credential>, now: Timestamp, life: Duration) -> Uuid {
        self.0.retain(|_, (_, end)| now < *end);
        let own = || {
            self.0
                .iter()
                .filter(|(_, (holder, _))| holder.bearer.identity == credential.bearer.identity)
        };
        if own().count() >= MAX_PER_IDENTITY
            && let Some((&oldest, _)) = own().min_by_key(|(_, (_, end))| *end)
        {
            self.0.remove(&oldest);
        }
        // 122 bits from the system's generator.
        let key = Uuid::new_v4();
        self.0.insert(key, (credential, now + life));
        key
    }

    fn holder(&self, key: Uuid, now: Timestamp) -> Option<Arc<Credential>> {
        self.0.get(&key).filter(|(_, end)| now < *end).map(|(credential, _)| credential.clone())
    }
}

#[derive(Clone)]
pub struct Logins {
    pub url: Arc<str>,
    links: Arc<Mutex<Keys>>,
    sessions: Arc<Mutex<Keys>>,
}

impl Logins {
    pub fn new(url: &str) -> Self {
        Self {
            url: url.trim_end_matches('/').into(),
            links: Arc::default(),
            sessions: Arc::default(),
        }
    }

    /// A link, and when it expires. Its secret is in the fragment, which reaches no proxy's log.
    pub fn invite(&self, credential: Arc<Credential>) -> (String, Timestamp) {
        let now = Timestamp::now();
        (
            format!(
                "{}/#login/{}",
                self.url,
                self.links.lock().issue(credential, now, LINK_LIFE).simple()
            ),
            now + LINK_LIFE,
        )
    }

    /// Uses a link up.
    pub fn log_in(&self, link: &str, now: Timestamp) -> Option<(Uuid, Arc<Credential>)> {
        let (credential, _) =
            self.links.lock().0.remove(&link.parse().ok()?).filter(|(_, end)| now < *end)?;
        Some((self.sessions.lock().issue(credential.clone(), now, SESSION_LIFE), credential))
    }

    pub fn holder(&self, session: Uuid, now: Timestamp) -> Option<Arc<Credential>> {
        self.sessions.lock().holder(session, now)
    }

    pub fn log_out(&self, session: Uuid) {
        self.sessions.lock().0.remove(&session);
    }
}

#[test]
fn a_link_works_once_and_soon_and_its_session_ends() {
    let credential = Arc::new(Credential::from(cxp_proto::Bearer {
        identity: "client:a".parse().unwrap(),
        issued: Timestamp::MIN,
        expires: Timestamp::MAX,
    }));
    let logins = Logins::new("");
    let [(late, expiry), (prompt, _)] = [(); 2]
        .map(|()| logins.invite(credential.clone()))
        .map(|(url, at)| (url.replace("/#login/", ""), at));
    let now = Timestamp::now();
    let (session, _) = logins.log_in(&prompt, now).unwrap();
    assert_eq!((logins.log_in(&prompt, now), logins.log_in(&late, expiry)), (None, None));
    assert_eq!(
        [now, now + SESSION_LIFE].map(|at| logins.holder(session, at)),
        [Some(credential), None]
    );
}
