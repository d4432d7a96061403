//! Edge lists, as people and their tools save them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use careful_whisper_core::text::{self, TextError, printable};

pub(crate) const MAX_NODES: usize = 1_000_000;

pub(crate) type Edge = [u32; 2];

/// The names that a header may give its two columns, in lower case and without punctuation.
const HEADERS: [[&str; 2]; 9] = [
    ["source", "target"],
    ["source", "destination"],
    ["src", "dst"],
    ["src", "dest"],
    ["from", "to"],
    ["fromnodeid", "tonodeid"],
    ["node1", "node2"],
    ["nodea", "nodeb"],
    ["id1", "id2"],
];
/// These can as well be the names of two nodes, so they are a header only if they never recur.
const FIRST_DOUBTFUL_HEADER: usize = 6;
const SEPARATORS: [char; 3] = ['\t', ';', ','];

/// Why an edge list could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum EdgeListError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("line {line}, \"{text}\": {fault}")]
    Line { line: usize, text: String, fault: &'static str },
    #[error("it has no edge between two different nodes")]
    Empty,
    #[error("it is larger than {} MiB", EdgeList::MAX_BYTES >> 20)]
    TooLarge,
    #[error("it names more than {MAX_NODES} nodes")]
    TooManyNodes,
}

/// An undirected graph. Neither the order of a file's lines nor their direction matters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct EdgeList {
    nodes: usize,
    pub(crate) edges: Arc<Vec<Edge>>,
}

#[derive(Clone, Copy)]
struct Row<'a> {
    number: usize,
    text: &'a str,
}

/// Numbers sort by value, and `07`, `7` and `7.0` are one node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Name<'a> {
    Number(i128),
    Text(&'a str),
}

impl<'a> Name<'a> {
    fn new(field: &'a str) -> Self {
        let whole = |value: &f64| field.contains('.') && value.fract() == 0.0 && value.abs() < 9e15;
        let float = || field.parse().ok().filter(whole).map(|value| value as i128);
        field.parse().ok().or_else(float).map_or(Self::Text(field), Self::Number)
    }
}

fn is_separator(character: char) -> bool {
    SEPARATORS.contains(&character)
}

impl<'a> Row<'a> {
    fn fault(self, fault: &'static str) -> EdgeListError {
        let text = printable(&self.text.trim().chars().take(80).collect::<String>());
        EdgeListError::Line { line: self.number, text, fault }
    }

    /// The text without a comment, or the attributes that networkx writes in braces.
    fn content(self) -> &'a str {
        let mut is_quoted = false;
        let mut previous = ' ';
        let end = self.text.find(|character| {
            is_quoted ^= character == '"';
            let follows_space = std::mem::replace(&mut previous, character).is_whitespace();
            !is_quoted && follows_space && matches!(character, '#' | '%' | '{')
        });
        let content = &self.text[..end.unwrap_or(self.text.len())];
        if content.trim_start().starts_with("//") { "" } else { content }
    }

    fn is_blank(self) -> bool {
        let content = self.content().trim();
        // Excel starts a file with "sep=;".
        content.chars().all(|c| is_separator(c) || c.is_whitespace() || c == '"')
            || (content.len() <= 5 && content.starts_with("sep="))
    }

    /// Spaces separate only where nothing else does, so that names may have them.
    fn fields(self) -> Result<Vec<&'a str>, EdgeListError> {
        let split = |separates: &dyn Fn(char) -> bool| {
            let mut is_quoted = false;
            let fields = self.content().split(|character| {
                is_quoted ^= character == '"';
                !is_quoted && separates(character)
            });
            let fields: Vec<&str> = fields.map(|it| it.trim().trim_matches('"').trim()).collect();
            if is_quoted { Err(self.fault("a quotation mark is not closed")) } else { Ok(fields) }
        };
        // The commonest, so that a stray one in a name does not shift the columns.
        let uses = |separator: &char| self.content().matches(*separator).count();
        let separator = SEPARATORS.into_iter().max_by_key(uses);
        let mut fields = split(&|character| Some(character) == separator)?;
        if fields.iter().filter(|field| !field.is_empty()).count() < 2 {
            fields = split(&|character| character.is_whitespace() || is_separator(character))?;
            fields.retain(|field| !field.is_empty());
        }
        Ok(fields)
    }

    /// `columns` are the header's. Without one, only numbers, such as weights, may follow the two.
    fn ends(self, columns: Option<[usize; 2]>) -> Result<[Name<'a>; 2], EdgeListError> {
        let mut fields = self.fields()?;
        if columns.is_none() {
            fields.retain(|field| !field.is_empty());
            if fields.iter().skip(2).any(|extra| extra.parse::<f64>().is_err()) {
                return Err(self.fault(
                    "expected two nodes and found more; put # before a title, quote names that \
                     have spaces, or name two columns source and target in a header",
                ));
            }
        }
        match columns.unwrap_or([0, 1]).map(|at| fields.get(at).filter(|it| !it.is_empty())) {
            [Some(a), Some(b)] if a.contains(char::is_control) || b.contains(char::is_control) => {
                Err(self.fault("a name has a control character in it"))
            }
            [Some(a), Some(b)] => Ok([Name::new(a), Name::new(b)]),
            _ => Err(self.fault("expected two nodes, separated by a space, a tab or a comma")),
        }
    }
}

/// The columns of the two nodes, if `first` is a header.
fn header<'a>(
    first: Row<'a>,
    rest: impl Iterator<Item = Row<'a>>,
) -> Result<Option<[usize; 2]>, EdgeListError> {
    let fields = first.fields()?;
    let plain = |field: &&str| field.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let words: Vec<String> = fields.iter().map(plain).collect();
    let known = HEADERS.iter().enumerate().find_map(|(index, pair)| {
        let [a, b] = pair.map(|name| words.iter().position(|word| word == name));
        Some((index, [a?, b?]))
    });
    if let Some((..FIRST_DOUBTFUL_HEADER, columns)) = known {
        return Ok(Some(columns));
    }
    let mut all_numbers = true;
    let mut others = BTreeSet::new();
    let mut others_connect = false;
    for row in rest {
        for field in row.fields()?.into_iter().filter(|field| !field.is_empty()).take(2) {
            if fields.iter().take(2).any(|name| Name::new(name) == Name::new(field)) {
                return Ok(None);
            }
            all_numbers &= matches!(Name::new(field), Name::Number(_));
            others_connect = others_connect || !others.insert(field);
        }
    }
    let has_number = fields.iter().take(2).any(|name| matches!(Name::new(name), Name::Number(_)));
    match known {
        _ if has_number || others.is_empty() => Ok(None),
        Some((_, columns)) => Ok(Some(columns)),
        None if all_numbers => Ok(Some([0, 1])),
        None if others_connect => Err(first.fault(
            "this may be a header, as its names appear nowhere else; if so put # before it, \
             and if it is an edge put the header source,target above it",
        )),
        None => Ok(None),
    }
}

impl EdgeList {
    /// The largest file that is read.
    pub const MAX_BYTES: usize = 64 << 20;

    /// Reads one edge a line: two names or numbers, separated by spaces, a tab, a comma or a
    /// semicolon. Comments, a header, weights, repeated edges and loops are passed over.
    pub fn parse(bytes: &[u8]) -> Result<Self, EdgeListError> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(EdgeListError::TooLarge);
        }
        let text = text::decode(bytes)?;
        let lines = (1..).zip(text.lines()).map(|(number, text)| Row { number, text });
        let rows = lines.filter(|row| !row.is_blank());
        let first = rows.clone().next().ok_or(EdgeListError::Empty)?;
        let columns = header(first, rows.clone().skip(1))?;

        let mut places = HashMap::<Name<'_>, u32>::new();
        let mut edges = Vec::new();
        for row in rows.skip(usize::from(columns.is_some())) {
            // Files that were joined end to end repeat their header.
            if columns.is_some() && row.text.trim_start_matches('\u{feff}') == first.text {
                continue;
            }
            edges.push(row.ends(columns)?.map(|name| {
                let next = places.len() as u32;
                *places.entry(name).or_insert(next)
            }));
            if places.len() > MAX_NODES {
                return Err(EdgeListError::TooManyNodes);
            }
        }
        let mut names = Vec::from_iter(places);
        names.sort_unstable();
        let mut ranks = vec![0; names.len()];
        (0..).zip(&names).for_each(|(rank, &(_, place))| ranks[place as usize] = rank);
        for edge in &mut edges {
            *edge = edge.map(|place| ranks[place as usize]);
            edge.sort_unstable();
        }
        edges.retain(|[a, b]| a != b);
        edges.sort_unstable();
        edges.dedup();
        if edges.is_empty() {
            return Err(EdgeListError::Empty);
        }
        Ok(Self { nodes: names.len(), edges: edges.into() })
    }

    /// How many nodes it names.
    pub fn nodes(&self) -> usize {
        self.nodes
    }
}
