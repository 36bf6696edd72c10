//! Compiles and runs the code in the README and the manual, as doc tests.

#[doc = include_str!("../README.md")]
mod readme {}
