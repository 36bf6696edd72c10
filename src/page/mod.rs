//! What `Caller::page` works with. Nothing here asks the server or the database.

mod draft;
mod list_answers;
mod long_lists;
mod types;

pub(crate) use draft::{Draft, Step};
pub(crate) use list_answers::ListAnswers;
pub(crate) use long_lists::{ListKey, LongLists};
pub use types::{Page, PageRequest, PageRow, RowQuery};
