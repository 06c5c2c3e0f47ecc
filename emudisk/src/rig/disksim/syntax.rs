//! DiskSim's language: `TYPE NAME { key = value, ... }`, lists, `source` and `instantiate`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::Path;

use super::Parsed;
use super::files::{Files, Origin, excerpt};

const MAX_DEPTH: usize = 16;

/// A file, with all that it sources.
pub(super) struct Document {
    origin: Origin,
    blocks: Vec<Block>,
    /// The names of the blocks that are put to use.
    instantiated: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Block {
    pub origin: Origin,
    kind: String,
    name: String,
    entries: Vec<Entry>,
}

#[derive(Debug)]
struct Entry {
    key: String,
    value: Value,
    was_read: Cell<bool>,
}

#[derive(Debug)]
pub(super) struct Value {
    pub origin: Origin,
    content: Content,
}

#[derive(Debug)]
enum Content {
    Word(String),
    List(Vec<Value>),
    Block(Block),
}

impl Document {
    pub(crate) fn read(files: &mut Files, path: &Path) -> Parsed<Self> {
        let origin = Origin { path: path.into(), line: 1 };
        let mut document = Self { origin, blocks: Vec::new(), instantiated: Vec::new() };
        document.include(files, path)?;
        Ok(document)
    }

    /// The blocks of a kind that are instantiated or, if none is, all of that kind.
    pub(crate) fn in_use(&self, kind: &str) -> Vec<&Block> {
        let of_kind = || self.blocks.iter().filter(|block| block.kind == kind);
        let names: BTreeSet<_> = self.instantiated.iter().collect();
        let used: Vec<_> = of_kind().filter(|block| names.contains(&block.name)).collect();
        if used.is_empty() { of_kind().collect() } else { used }
    }

    /// The one kind of disk, with its name.
    pub(crate) fn disk(&self) -> Parsed<(&str, &Block)> {
        match self.in_use("disksim_disk")[..] {
            [disk] => Ok((&disk.name, disk)),
            [] => Err(self.origin.error("there is no `disksim_disk`; give a drive's .parv file")),
            [first, second, ..] => Err(second.origin.error(format!(
                "there are several drives, `{}` and `{}`; instantiate only one",
                excerpt(&first.name),
                excerpt(&second.name)
            ))),
        }
    }

    fn include(&mut self, files: &mut Files, path: &Path) -> Parsed<()> {
        let (text, origin) = files.read(path)?;
        let mut parser = Parser { rest: &text, origin, files };
        while parser.peek().is_some() {
            match parser.word()? {
                "source" => {
                    let name = parser.word()?;
                    self.include(parser.files, &parser.origin.resolve(name))?;
                }
                "instantiate" => {
                    parser.skip_brackets()?;
                    let (_as, name) = (parser.word()?, parser.word()?);
                    self.instantiated.push(name.into());
                }
                "topology" => parser.skip_brackets()?,
                kind => self.blocks.push(parser.block(kind, 0)?),
            }
        }
        Ok(())
    }
}

struct Parser<'t, 'f, 'o> {
    rest: &'t str,
    origin: Origin,
    files: &'f mut Files<'o>,
}

impl<'t> Parser<'t, '_, '_> {
    fn take_until(&mut self, ends: impl Fn(char) -> bool) -> &'t str {
        let (taken, rest) = self.rest.split_at(self.rest.find(ends).unwrap_or(self.rest.len()));
        self.origin.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }

    /// The next character that is not space.
    fn peek(&mut self) -> Option<char> {
        self.take_until(|c| !c.is_whitespace());
        self.rest.chars().next()
    }

    fn eat(&mut self, mark: char) -> bool {
        let is_next = self.peek() == Some(mark);
        self.rest = if is_next { &self.rest[1..] } else { self.rest };
        is_next
    }

    fn expected<T>(&self, what: &str) -> Parsed<T> {
        Err(self.origin.error(match self.rest {
            "" => format!("the file ends where DiskSim's parameters have {what}"),
            rest => format!("`{}` stands where DiskSim's parameters have {what}", excerpt(rest)),
        }))
    }

    fn expect(&mut self, mark: char) -> Parsed<()> {
        if self.eat(mark) { Ok(()) } else { self.expected(&format!("`{mark}`")) }
    }

    fn word(&mut self) -> Parsed<&'t str> {
        self.peek();
        match self.take_until(|c| c.is_whitespace() || c.is_control() || "{}[]=,".contains(c)) {
            "" => self.expected("a name or a number"),
            word => Ok(word),
        }
    }

    fn skip_brackets(&mut self) -> Parsed<()> {
        self.take_until(|c| c == '[');
        self.expect('[')?;
        let mut depth = 1;
        while depth > 0 {
            self.take_until(|c| c == '[' || c == ']');
            depth += if self.eat('[') { 1 } else { self.expect(']').map(|()| -1)? };
        }
        Ok(())
    }

    fn block(&mut self, kind: &str, depth: usize) -> Parsed<Block> {
        let name = if self.peek() == Some('{') { "" } else { self.word()? };
        let (origin, mut entries) = (self.origin.clone(), Vec::new());
        self.expect('{')?;
        while !self.eat('}') {
            let line = self.rest;
            let key = self.take_until(|c| "={}[],\n".contains(c));
            if !self.rest.starts_with('=') {
                self.rest = line;
                return self.expected("`NAME = VALUE` or `}`");
            }
            self.expect('=')?;
            let key = key.split_whitespace().collect::<Vec<_>>().join(" ");
            entries.push(Entry { key, value: self.value(depth + 1)?, was_read: Cell::new(false) });
            self.end_item('}')?;
        }
        Ok(Block { origin, kind: kind.into(), name: name.into(), entries })
    }

    fn end_item(&mut self, closing: char) -> Parsed<()> {
        let is_ended = self.eat(',') || self.peek() == Some(closing);
        if is_ended { Ok(()) } else { self.expected(&format!("`,` or `{closing}`")) }
    }

    fn value(&mut self, depth: usize) -> Parsed<Value> {
        self.peek();
        let origin = self.origin.clone();
        if depth > MAX_DEPTH {
            return Err(origin.error(format!("values are nested more than {MAX_DEPTH} deep")));
        }
        if self.eat('[') {
            let mut items = Vec::new();
            while !self.eat(']') {
                items.push(self.value(depth + 1)?);
                self.end_item(']')?;
            }
            return Ok(Value { origin, content: Content::List(items) });
        }
        let word = self.word()?;
        if word == "source" {
            let path = origin.resolve(self.word()?);
            let (text, origin) = self.files.read(&path)?;
            return Parser { rest: &text, origin, files: self.files }.value(depth + 1);
        }
        let is_type = word.starts_with("dm_") || word.starts_with("disksim_");
        let content = if self.peek() == Some('{') || (is_type && self.is_at_name()) {
            Content::Block(self.block(word, depth)?)
        } else if self.rest.starts_with("..") {
            // A range of devices, such as `disk0 .. disk3`.
            Content::Word(self.take_until(|c| ",]".contains(c)).into())
        } else {
            Content::Word(word.into())
        };
        Ok(Value { origin, content })
    }

    fn is_at_name(&self) -> bool {
        self.rest.starts_with(char::is_alphanumeric)
    }
}

impl Block {
    /// Fails unless it is of `kind`, the only one of its sort that has a counterpart in a rig.
    pub(crate) fn require_kind(&self, kind: &str) -> Parsed<&Self> {
        let problem = || format!("only `{kind}` can be imported, not `{}`", excerpt(&self.kind));
        if self.kind == kind { Ok(self) } else { Err(self.origin.error(problem())) }
    }

    pub(crate) fn find(&self, key: &str) -> Option<&Value> {
        let entry = self.entries.iter().rfind(|entry| entry.key.eq_ignore_ascii_case(key))?;
        entry.was_read.set(true);
        Some(&entry.value)
    }

    /// The keys with a number other than 0 that nothing has asked for, apart from `harmless`.
    pub(crate) fn unread(&self, harmless: &[&str]) -> impl Iterator<Item = String> {
        let matters = |entry: &&Entry| {
            !entry.was_read.get()
                && entry.value.number().is_ok_and(|number| number != 0.0)
                && !harmless.iter().any(|key| entry.key.eq_ignore_ascii_case(key))
        };
        self.entries.iter().filter(matters).map(|entry| excerpt(&entry.key))
    }

    pub(crate) fn get(&self, key: &str) -> Parsed<&Value> {
        let problem = || format!("this `{}` lacks `{key}`", excerpt(&self.kind));
        self.find(key).ok_or_else(|| self.origin.error(problem()))
    }

    pub(crate) fn block(&self, key: &str) -> Parsed<&Self> {
        self.get(key)?.block()
    }

    pub(crate) fn number(&self, key: &str) -> Parsed<f64> {
        self.get(key)?.number()
    }

    pub(crate) fn number_or(&self, key: &str, default: f64) -> Parsed<f64> {
        self.find(key).map_or(Ok(default), Value::number)
    }

    pub(crate) fn count(&self, key: &str) -> Parsed<u32> {
        self.get(key)?.count()
    }

    pub(crate) fn count_or(&self, key: &str, default: u32) -> Parsed<u32> {
        self.find(key).map_or(Ok(default), Value::count)
    }

    pub(crate) fn flag(&self, key: &str) -> Parsed<bool> {
        Ok(self.number_or(key, 0.0)? != 0.0)
    }

    /// The items of a list, which has none if it is left out.
    pub(crate) fn list(&self, key: &str) -> Parsed<&[Value]> {
        match self.find(key) {
            None => Ok(&[]),
            Some(Value { content: Content::List(items), .. }) => Ok(items),
            Some(value) => value.is_not("a list"),
        }
    }
}

impl Value {
    pub(crate) fn word(&self) -> Parsed<&str> {
        if let Content::Word(word) = &self.content { Ok(word) } else { self.is_not("a word") }
    }

    pub(crate) fn block(&self) -> Parsed<&Block> {
        if let Content::Block(block) = &self.content { Ok(block) } else { self.is_not("a block") }
    }

    pub(crate) fn number(&self) -> Parsed<f64> {
        let number = self.word().ok().and_then(|word| word.parse::<f64>().ok());
        number.filter(|number| number.is_finite()).map_or_else(|| self.is_not("a number"), Ok)
    }

    /// DiskSim writes some whole numbers as `22.000000`.
    pub(crate) fn count(&self) -> Parsed<u32> {
        let number = self.number()?;
        let is_whole = f64::from(number as u32) == number;
        if is_whole { Ok(number as u32) } else { self.is_not("a whole number from 0") }
    }

    pub(crate) fn is_not<T>(&self, what: &str) -> Parsed<T> {
        Err(self.origin.error(match &self.content {
            Content::Word(word) => format!("`{}` is not {what}", excerpt(word)),
            _ => format!("this is not {what}"),
        }))
    }
}
