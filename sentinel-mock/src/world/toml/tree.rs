//! The tables, arrays and scalars of a TOML text, in twenty bytes each.

use std::{borrow::Cow, iter, num::NonZeroU32};

use indexmap::IndexSet;
use sentinel_core::validate::Quoted;

use super::{Mistake, Result, tokens::Key};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Scalar,
    /// Written as `[…]`, so nothing can be added later.
    InlineArray,
    /// Written as `{…}`, so nothing can be added later.
    InlineTable,
    /// The `a` of `[[a]]`.
    ArrayOfTables,
    /// The `a` of `[a]`, or one table of an `ArrayOfTables`.
    Table,
    /// The `a` of `[a.b]`. It may still get a header of its own.
    ImpliedTable,
    /// The `a` of `a.b = 1`.
    DottedTable,
}

/// A node's place in [`Tree::nodes`], counted from one so that an `Option` of it is no larger.
#[derive(Clone, Copy)]
pub(super) struct NodeId(NonZeroU32);

pub(super) const ROOT: NodeId = NodeId(NonZeroU32::MIN);

struct Node {
    kind: Kind,
    /// The key's place in [`Tree::names`]. It means nothing for an item of an array.
    name: u8,
    key_offset: u32,
    value_offset: u32,
    /// Children are chained from the last to the first, so a node needs no list of its own.
    last_child: Option<NodeId>,
    previous_sibling: Option<NodeId>,
}

pub(in crate::world) struct Tree<'a> {
    /// A scalar is not stored, but read again from here.
    pub(super) text: &'a str,
    nodes: Vec<Node>,
    /// Each key once. There are at most 256, which also keeps the search of a table short.
    names: IndexSet<Cow<'a, str>>,
}

impl<'a> Tree<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            text,
            nodes: vec![Node::new(Kind::Table, 0)],
            names: IndexSet::new(),
        }
    }

    pub(super) fn add_item(&mut self, array: NodeId, kind: Kind, offset: usize) -> NodeId {
        self.add(array, Node::new(kind, offset))
    }

    /// Fails if the table has this key already.
    pub(super) fn add_field(
        &mut self,
        table: NodeId,
        key: &Key<'a>,
        kind: Kind,
        value_offset: usize,
    ) -> Result<NodeId> {
        if self.field(table, key).is_some() {
            let message = format!("duplicate key {}", Quoted(&key.name));
            return Err(Mistake::at(key.offset, message));
        }

        let (name, _) = self.names.insert_full(key.name.clone());
        let Ok(name) = u8::try_from(name) else {
            let message = "more than 256 different field names, far more than a world has";
            return Err(Mistake::at(key.offset, message));
        };

        let mut node = Node::new(kind, value_offset);
        node.name = name;
        node.key_offset = narrow(key.offset);
        Ok(self.add(table, node))
    }

    pub(super) fn set_kind(&mut self, id: NodeId, kind: Kind) {
        self.nodes[id.index()].kind = kind;
    }

    pub(super) fn field(&self, table: NodeId, key: &Key<'a>) -> Option<NodeId> {
        let name = self.names.get_index_of(&key.name)?;

        let mut fields = self.children_from_last(table);
        fields.find(|&field| usize::from(self.node(field).name) == name)
    }

    pub(super) fn children_from_last(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let last = self.node(id).last_child;
        iter::successors(last, |&child| self.node(child).previous_sibling)
    }

    pub(super) fn kind(&self, id: NodeId) -> Kind {
        self.node(id).kind
    }

    pub(super) fn name(&self, field: NodeId) -> &str {
        &self.names[usize::from(self.node(field).name)]
    }

    pub(super) fn key_offset(&self, field: NodeId) -> usize {
        self.node(field).key_offset as usize
    }

    pub(super) fn value_offset(&self, id: NodeId) -> usize {
        self.node(id).value_offset as usize
    }

    fn add(&mut self, parent: NodeId, mut node: Node) -> NodeId {
        let id = NodeId(ROOT.0.saturating_add(narrow(self.nodes.len())));

        node.previous_sibling = self.nodes[parent.index()].last_child.replace(id);
        self.nodes.push(node);
        id
    }

    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }
}

impl Node {
    fn new(kind: Kind, offset: usize) -> Self {
        Self {
            kind,
            name: 0,
            key_offset: 0,
            value_offset: narrow(offset),
            last_child: None,
            previous_sibling: None,
        }
    }
}

impl NodeId {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

fn narrow(number: usize) -> u32 {
    u32::try_from(number).expect("a world is far smaller than 4 GiB")
}
