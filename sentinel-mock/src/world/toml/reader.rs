//! The grammar of TOML 1.1. It stops at the first mistake.

use toml_parser::lexer::TokenKind::{
    Comma, Dot, Eof, Equals, LeftCurlyBracket, LeftSquareBracket, Newline, RightCurlyBracket,
    RightSquareBracket,
};

use super::{
    Result,
    tokens::{Key, Tokens},
    tree::{Kind, NodeId, ROOT, Tree},
};

/// It recurses into brackets, so `text` must come from `text::decode`, which limits their depth.
pub(in crate::world) fn read(text: &str) -> Result<Tree<'_>> {
    let mut reader = Reader {
        tokens: Tokens::new(text),
        tree: Tree::new(text),
    };

    reader.document()?;
    Ok(reader.tree)
}

struct Reader<'a> {
    tokens: Tokens<'a>,
    tree: Tree<'a>,
}

impl<'a> Reader<'a> {
    fn document(&mut self) -> Result {
        let mut table = ROOT;
        self.tokens.skip_lines()?;

        while !self.tokens.is_at(Eof) {
            if self.tokens.is_at(LeftSquareBracket) {
                table = self.header()?;
            } else {
                self.line(table)?;
            }

            self.tokens.skip_trailing()?;
            if !self.tokens.is_at(Eof) {
                self.tokens.require(Newline, "the end of the line")?;
            }
            self.tokens.skip_lines()?;
        }
        Ok(())
    }

    /// Reads `[a.b]` or `[[a.b]]`, and gives the table that the next lines fill.
    fn header(&mut self) -> Result<NodeId> {
        let offset = self.tokens.offset();
        self.tokens.accept(LeftSquareBracket);
        let is_array = self.tokens.accept(LeftSquareBracket);

        let mut parent = ROOT;
        let mut key = self.tokens.key()?;
        while self.tokens.accept(Dot) {
            parent = self.table_in_header(parent, &key)?;
            key = self.tokens.key()?;
        }
        self.tokens.require(RightSquareBracket, "`]`")?;

        if !is_array {
            return self.define_table(parent, &key, offset);
        }
        self.tokens.require(RightSquareBracket, "`]]`")?;

        let array = self.find_or_add(parent, &key, Kind::ArrayOfTables)?;
        Ok(self.tree.add_item(array, Kind::Table, offset))
    }

    /// The table that the `a` of `[a.b]` stands for.
    fn table_in_header(&mut self, parent: NodeId, key: &Key<'a>) -> Result<NodeId> {
        let Some(known) = self.tree.field(parent, key) else {
            return self.find_or_add(parent, key, Kind::ImpliedTable);
        };

        match self.tree.kind(known) {
            Kind::Table | Kind::DottedTable => Ok(known),
            Kind::ArrayOfTables => {
                let last = self.tree.children_from_last(known).next();
                Ok(last.expect("an array of tables starts with one"))
            }
            _ => self.find_or_add(parent, key, Kind::ImpliedTable),
        }
    }

    fn define_table(&mut self, parent: NodeId, key: &Key<'a>, offset: usize) -> Result<NodeId> {
        match self.tree.field(parent, key) {
            Some(known) if self.tree.kind(known) == Kind::ImpliedTable => {
                self.tree.set_kind(known, Kind::Table);
                Ok(known)
            }
            _ => self.tree.add_field(parent, key, Kind::Table, offset),
        }
    }

    /// A field of another kind is a duplicate key.
    fn find_or_add(&mut self, parent: NodeId, key: &Key<'a>, kind: Kind) -> Result<NodeId> {
        match self.tree.field(parent, key) {
            Some(known) if self.tree.kind(known) == kind => Ok(known),
            _ => self.tree.add_field(parent, key, kind, key.offset),
        }
    }

    /// Reads `a.b = value`.
    fn line(&mut self, table: NodeId) -> Result {
        let (parent, key) = self.dotted_key(table)?;

        self.tokens.require(Equals, "`=`")?;
        self.tokens.skip_spaces();

        self.field_value(parent, &key)
    }

    /// Reads `a.b`, and gives the table `a` and the key `b`.
    fn dotted_key(&mut self, table: NodeId) -> Result<(NodeId, Key<'a>)> {
        let mut parent = table;
        let mut key = self.tokens.key()?;

        while self.tokens.accept(Dot) {
            parent = self.find_or_add(parent, &key, Kind::DottedTable)?;
            key = self.tokens.key()?;
        }
        Ok((parent, key))
    }

    fn field_value(&mut self, table: NodeId, key: &Key<'a>) -> Result {
        let kind = self.kind_of_next_value();
        let field = self
            .tree
            .add_field(table, key, kind, self.tokens.offset())?;

        self.value(field)
    }

    fn kind_of_next_value(&self) -> Kind {
        if self.tokens.is_at(LeftSquareBracket) {
            Kind::InlineArray
        } else if self.tokens.is_at(LeftCurlyBracket) {
            Kind::InlineTable
        } else {
            Kind::Scalar
        }
    }

    fn value(&mut self, node: NodeId) -> Result {
        match self.tree.kind(node) {
            Kind::InlineArray => self.inline_array(node),
            Kind::InlineTable => self.inline_table(node),
            _ => self.tokens.scalar().map(drop),
        }
    }

    fn inline_array(&mut self, array: NodeId) -> Result {
        self.tokens.accept(LeftSquareBracket);
        self.tokens.skip_lines()?;

        while !self.tokens.is_at(RightSquareBracket) && !self.tokens.is_at(Eof) {
            let kind = self.kind_of_next_value();
            let item = self.tree.add_item(array, kind, self.tokens.offset());
            self.value(item)?;

            if !self.comma()? {
                break;
            }
        }
        self.tokens.require(RightSquareBracket, "`,` or `]`")
    }

    fn inline_table(&mut self, table: NodeId) -> Result {
        self.tokens.accept(LeftCurlyBracket);
        self.tokens.skip_lines()?;

        while !self.tokens.is_at(RightCurlyBracket) && !self.tokens.is_at(Eof) {
            let (parent, key) = self.dotted_key(table)?;

            // The standard allows no line break around the `=`, but the crate `toml` does.
            self.tokens.skip_lines()?;
            self.tokens.require(Equals, "`=`")?;
            self.tokens.skip_lines()?;
            self.field_value(parent, &key)?;

            if !self.comma()? {
                break;
            }
        }
        self.tokens.require(RightCurlyBracket, "`,` or `}`")
    }

    /// Reads what stands between two items, and tells whether it has a comma.
    fn comma(&mut self) -> Result<bool> {
        self.tokens.skip_lines()?;
        let is_there = self.tokens.accept(Comma);
        self.tokens.skip_lines()?;

        Ok(is_there)
    }
}
