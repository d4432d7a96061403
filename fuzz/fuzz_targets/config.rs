//! A node's configuration file. It is only parsed: no file or address that it names is touched.

#![no_main]

use careful_whisper_core::text;
use careful_whisper_fuzz::{assert_printable, seed, world};
use careful_whisper_node::Config;

fn seeds() -> Vec<String> {
    let top = format!(
        "policy = \"policy.toml\"\npolicy_keys = [\"{}\"]\nmin_policy_version = 2\n\
         listen = \"127.0.0.1:7400\"\nadvertise = \"node.example:7400\"\n\
         seeds = [\"[::1]:1\", \"vsock:3:4\"]\nsocket = \"a.sock\"\nstate = \"state\"\n\
         platform = \"tdx\"\nverify = [\"sev-snp\"]\nomit = \"rtmr3\"\nserve_observers = true\n\
         clock_skew = \"90s\"\nmode = \"hardened\"\nmdns = false\n",
        world::operator().public_key()
    );
    let tables = [
        "",
        "[limits]\nlinks = 3\nconnections = 9\ntimeout = \"10s\"\n",
        "[emulated]\nvendor = \"a.json\"\ncode = \"a\"\nmachine = \"b\"\ndebug = true\nold_tcb = false\n",
        "[device]\ntpm = \"a\"\npcrs = \"sha256:0,7\"\nak_handle = 0x81000003\n",
        "[collateral]\noffline = true\namd_url = \"https://kds.example\"\ncache = \"a\"\n",
        "[api]\nlisten = \"localhost:7480\"\n",
        "[membership]\ncertificate = \"a\"\nkey = \"b\"\nauthorities = \"c\"\ngenerator = \"keys.example:1\"\n",
        "[[expose]]\nservice = \"db\"\nto = \"127.0.0.1:1\"\nrules = \"api\"\nconnections = 2\n",
        "[[forward]]\nservice = \"db\"\nlisten = \"127.0.0.1:1\"\nrules = [\"api\"]\n",
    ];
    Config::parse(&top, "node.toml").unwrap();
    tables.map(|table| format!("{top}{table}")).into()
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let Ok(text) = text::decode(input) else { return };
    match Config::parse(&text, "folder/node.toml") {
        Ok(config) => drop((config.socket(), config.policy_file())),
        Err(error) => assert_printable(error),
    }
});
