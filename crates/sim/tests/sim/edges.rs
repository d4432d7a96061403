use careful_whisper_sim::{EdgeList, EdgeListError};

fn parse(text: &str) -> Result<EdgeList, EdgeListError> {
    EdgeList::parse(text.as_bytes())
}

#[test]
fn one_graph_reads_alike_however_it_was_saved() {
    let clean = parse("1 2\n2 3\n3 10\n").unwrap();
    assert_eq!(clean.nodes(), 4);
    for text in [
        "10 3\n2 1\n3 2\n1 2\n2 2",
        "\u{feff}1,2\r\n2,3\r\n,\r\n3,10\r\n",
        "# comment\n% another\n// a third\n\n  1\t2  # why\n2 \t 3\n3, 10,\n",
        "sep=;\nSource;Target;Type\n1;2;Undirected\n2;3;Undirected\n3;10;Undirected\n",
        "id,from,to\n7,1,2\n8,2,3\nid,from,to\n9,3,10\n",
        "left right\n01 02\n02 03\n03 10\n",
        "1 2 {}\n2 3 {'weight': 4, 'colour': 'red'}\n3 10 0.5\n",
        "1.000e+00 2.000e+00\n2.0 3.0\n3 10\n",
        "a b\nb c\nc d\n",
        "source;target;weight\na,1;b;2\nb;c;0,5\nc;d;1\n",
        "node1,node2\na,b\nb,c\nc,d\n",
        "node1 node2\nnode2 node3\nnode3 node4\n",
        "rack a, rack b\n\"rack b\" \"rack c, #2\"\n\"rack c, #2\",rack d\n",
    ] {
        assert_eq!(parse(text).as_ref(), Ok(&clean), "{text}");
    }
    let utf16 = "\u{feff}1\t2\r\n2\t3\r\n3\t10".encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(EdgeList::parse(&Vec::from_iter(utf16)), Ok(clean));
}

#[test]
fn a_line_that_is_no_edge_or_is_in_doubt_is_named() {
    for (text, words) in [
        ("1 2\n\n3\n", "line 3, \"3\": expected two nodes"),
        ("a b\nb New York\n", "line 2, \"b New York\": expected two nodes and found more"),
        ("a b\n\"b c\n", "line 2, \"\"b c\": a quotation mark"),
        ("source,target,weight\na,,1\n", "line 2"),
        ("caller,callee\na,b\nb,c\n", "line 1, \"caller,callee\": this may be a header"),
        ("1 2\n\u{1b}[2J\n", "\\u{1b}[2J"),
        ("source,target,weight\na\tb,c,1\n", "control character"),
        ("# nothing\n", "no edge"),
        ("a a\n", "no edge"),
    ] {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
    }
    assert!(EdgeList::parse(b"a b\nb caf\xe9\n").unwrap_err().to_string().contains("line 2"));
    assert_eq!(EdgeList::parse(&vec![0; EdgeList::MAX_BYTES + 1]), Err(EdgeListError::TooLarge));
}
