//! A certificate authority in a folder, and the profiles that it issues.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use cxp_proto::{CONTROLLER_NAME, Identity, Pem, Profile};
use cxp_topology::{BadValue, Timestamp, read_settings};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};

pub const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// Certificates start this much early, for clocks that are behind.
const BACKDATING: Duration = Duration::from_secs(3600);
/// A line for each certificate: its identity, and its time of issue in Unix microseconds.
const RECORD: &str = "issued.txt";

pub struct Authority {
    folder: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    /// The time of issue for what it signs, in place of this machine's.
    date: Option<Timestamp>,
}

fn params(
    unit: &str,
    name: &str,
    lifetime: Duration,
    hosts: Vec<String>,
    issued: Timestamp,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts).map_err(BadValue::new)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    params.distinguished_name.push(DnType::CommonName, name);
    let now = SystemTime::now();
    let issued_at = SystemTime::UNIX_EPOCH + issued.since(Timestamp::default());
    params.not_before = (now.min(issued_at) - BACKDATING).into();
    params.not_after = (now.max(issued_at) + lifetime).into();
    // Revocation goes by the time in the serial number.
    params.serial_number =
        Some([issued.micros().to_be_bytes(), fastrand::u64(..).to_be_bytes()].concat().into());
    Ok(params)
}

/// Replaces a file in one step, readable by its owner only.
pub fn write_secret(path: &Path, content: &[u8]) -> anyhow::Result<()> {
    let write = || -> anyhow::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(
            std::path::absolute(path)?.parent().context("it has no folder")?,
        )?;
        draft.write_all(content)?;
        draft.as_file().sync_all()?;
        Ok(draft.persist(path).map(drop)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

impl Authority {
    pub fn exists_in(folder: &Path) -> bool {
        folder.join("ca.key").exists()
    }

    pub fn create(folder: &Path) -> anyhow::Result<()> {
        if Self::exists_in(folder) {
            return Err(BadValue::new(format!(
                "{} already holds a certificate authority",
                folder.display()
            ))
            .into());
        }
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let mut params = params(
            "authority",
            &format!("cxp {:08x}", fastrand::u32(..)),
            20 * YEAR,
            Vec::new(),
            Timestamp::now(),
        )?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        fs::create_dir_all(folder)?;
        fs::write(folder.join("ca.pem"), params.self_signed(&key)?.pem())?;
        let mut file =
            File::options().write(true).create_new(true).mode(0o600).open(folder.join("ca.key"))?;
        Ok(file.write_all(key.serialize_pem().as_bytes())?)
    }

    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let read = |name| {
            let missing = |error| {
                BadValue::new(format!(
                    "cannot read {name} in {}: {error}; `cxp pki init` makes it",
                    folder.display()
                ))
            };
            read_settings(&folder.join(name)).map_err(missing)
        };
        let certificate = read("ca.pem")?;
        let key = KeyPair::from_pem(&read("ca.key")?)?;
        let issuer = Issuer::from_ca_cert_pem(&certificate, key)?;
        Ok(Self { folder: folder.into(), issuer, certificate, date: None })
    }

    /// Of an identity's certificates, in Unix microseconds. A folder with no record has none.
    pub fn times_of_issue(folder: &Path, identity: &Identity) -> anyhow::Result<Vec<i64>> {
        let path = folder.join(RECORD);
        if !path.exists() {
            return Ok(Vec::new());
        }
        let record =
            fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let start = format!("{identity} ");
        Ok(record
            .lines()
            .filter_map(|line| line.strip_prefix(&start)?.trim().parse().ok())
            .collect())
    }

    /// A folder that cannot be written to still issues certificates.
    fn record(&self, identity: &Identity, issued: Timestamp) {
        let path = self.folder.join(RECORD);
        let line = format!("{identity} {}\n", issued.micros());
        let file = File::options().append(true).create(true).open(&path);
        if let Err(error) = file.and_then(|mut file| file.write_all(line.as_bytes())) {
            tracing::warn!("cannot record the certificate in {}: {error}", path.display());
        }
    }

    pub fn has_certificate(&self, pem: &str) -> bool {
        self.certificate.trim() == pem.trim()
    }

    /// Dates what it issues just after the cluster's time, which revocations go by. Every
    /// revocation so far then spares it, and every later one covers it.
    pub fn date_by(&mut self, cluster_time: Timestamp) {
        self.date = Some(cluster_time + Duration::from_micros(1));
    }

    /// Writes a profile with a new key. `hosts` are further names that a controller answers to.
    pub fn issue(
        &self,
        identity: &Identity,
        controllers: Vec<String>,
        lifetime: Duration,
        hosts: &[String],
        out: &Path,
    ) -> anyhow::Result<()> {
        let (role, name) = identity.parts();
        let is_server = matches!(identity, Identity::Controller(_));
        let hosts = [CONTROLLER_NAME, "localhost", "127.0.0.1"]
            .map(String::from)
            .into_iter()
            .chain(hosts.iter().cloned());
        let hosts = if is_server { hosts.collect() } else { Vec::new() };
        let issued = self.date.unwrap_or_else(Timestamp::now);
        let mut params = params(role, &name, lifetime, hosts, issued)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.extended_key_usages.extend(is_server.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let pem = Pem {
            ca: self.certificate.clone(),
            certificate: params.signed_by(&key, &self.issuer)?.pem(),
            key: key.serialize_pem(),
        };
        let profile = toml::to_string(&Profile { controllers, plaintext: false, tls: Some(pem) })?;
        self.record(identity, issued);
        write_secret(
            out,
            format!("# {identity}. This file holds a private key.\n{profile}").as_bytes(),
        )
    }
}
