//! The simulator's edge lists.

#![no_main]

use careful_whisper_fuzz::{assert_printable, seed};
use careful_whisper_sim::EdgeList;

fn seeds() -> Vec<&'static str> {
    vec![
        "0 1\n1 2\n2 0\n",
        "\u{feff}Source,Target,Weight\r\n\"a, b\",c,0.5\r\nc,\"d\"\"e\",1\r\n",
        "# FromNodeId\tToNodeId\n1\t2\n% note\n2\t2\n",
        "node1;node2\na;b {'weight': 1}\n",
    ]
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    match EdgeList::parse(input) {
        Ok(list) => assert!((2..=input.len()).contains(&list.nodes())),
        Err(error) => assert_printable(error),
    }
});
