//! TLS, and plain HTTP from other machines, with curl as the client.

use crate::harness::Site;

/// Starts `node` with the given options on 192.0.2.1, an address of the test's own namespace.
const PRELUDE: &str = r#"
    unset "${!HTTP@}" "${!http@}" ALL_PROXY all_proxy
    ip address add 192.0.2.1/32 dev lo
    cxp pki init --ca ca
    cxp pki issue controller:1 --ca ca --hosts 192.0.2.1 --out node.toml
    cxp pki issue operator:o --ca ca --controllers 127.0.0.1:7420 --out operator.toml
    export CXP_PROFILE=operator.toml
    pem() { sed -n "/^$2 = /,/-END /p" "$1" | grep -Eo -- '-----[A-Z ]+-----|^[A-Za-z0-9+/=]+$'; }
    pem node.toml ca >ca.pem
    start() {
      cxp controller --credentials node.toml --data data --http 0.0.0.0:8080 "$@" &
      node=$!
      token=$(cxp token create client:acme)
    }
    stop() { kill $node; wait $node; }
    status() { curl -s --cacert ca.pem --oauth2-bearer "$token" -o reply -w '%{http_code}' "$@" || true; }
"#;

fn run(script: &str) {
    Site::new().run_isolated(&format!("{PRELUDE}{script}"));
}

#[test]
#[ignore = "needs curl and ip"]
fn plain_http_is_refused_beyond_loopback_unless_it_is_allowed() {
    run(r#"
        start
        test $(status http://127.0.0.1:8080/v1/me) = 200
        test $(status http://192.0.2.1:8080/v1/me) = 403
        grep -e --http-tls reply
        test $(status http://192.0.2.1:8080/metrics) = 200
        stop
        start --http-allow-plain
        test $(status http://192.0.2.1:8080/v1/me) = 200
    "#);
}

#[test]
#[ignore = "needs curl and ip"]
fn a_node_serves_tls_with_its_own_certificate_or_with_files_that_can_be_renewed() {
    run(r#"
        start --http-tls
        cxp --json token create | grep '"url": "https://'
        test $(status https://192.0.2.1:8080/v1/me) = 200
        test $(status http://192.0.2.1:8080/v1/me) = 000
        stop

        issue() { cxp pki issue controller:2 --ca ca --hosts $1 --out $1.toml; }
        issue first.example
        issue second.example
        reach() { status --resolve $1:8080:192.0.2.1 https://$1:8080/v1/me; }
        pem first.example.toml certificate >chain.pem
        pem second.example.toml key >key.pem
        if cxp controller --credentials node.toml --data data --http-certificate chain.pem --http-key key.pem 2>said; then false; fi
        grep 'cannot use key.pem' said
        pem first.example.toml key >key.pem
        start --http-certificate chain.pem --http-key key.pem
        pem second.example.toml certificate >chain.pem
        test $(reach first.example) = 200
        pem second.example.toml key >key.pem
        test $(reach second.example) = 200
        test $(reach first.example) = 000
    "#);
}
